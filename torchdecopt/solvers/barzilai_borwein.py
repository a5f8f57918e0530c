"""The inner solver that needs no step size."""

import torch
from torch import Tensor

from torchdecopt.solvers.base import InnerSolver, Iteration
from torchdecopt.solvers.curvature import coarse, remembered
from torchdecopt.solvers.stopping import StoppingRule
from torchdecopt.solvers.subproblem import Subproblem, dot, norm


class BarzilaiBorwein(InnerSolver):
    """Proximal gradient steps of length ``⟨s, y⟩ / ⟨y, y⟩``, from the last changes of x and of ``∇F``.

    The default with a prox, and for large models. Its steps do not descend monotonically, so a worker that overshoots
    badly returns to its best point with a shorter step, and one that runs out of steps answers with that point.

    Args:
        steps: the number of steps, or their cap if there is a ``stop``.
        stop: a stopping rule; ``RelativeTolerance()`` if ``steps`` is omitted too.
    """

    def __init__(self, steps: int | None = None, stop: StoppingRule | None = None) -> None:
        super().__init__(None, steps, stop)

    def _begin(self, problem: Subproblem) -> Iteration:
        return _Spectral(problem)


class _Spectral(Iteration):
    """``problem.memory`` holds the curvature of f that the last round's first step met."""

    lr: Tensor

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self.x, self.gradient = problem.centre, problem.centre_gradient
        self.lr = self.first_lr = 1 / (remembered(problem) + problem.lam)
        self.slope = problem.slope(self.x, self.gradient)
        self.best = (self.x, self.gradient, problem.residual(self.x, self.slope, self.lr))
        self.fresh = True

    def advance(self, x: Tensor, slope: Tensor, last: bool) -> Tensor:
        return self.problem.descend(x, slope, self.lr)

    def review(self, x: Tensor, gradient: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        problem, (best_x, best_gradient, least) = self.problem, self.best
        slope = problem.slope(x, gradient)
        s, y = x - self.x, slope - self.slope
        s_norm, y_norm = norm(s), norm(y)
        # Where F is not convex along s, the cosine says nothing, and ‖s‖ / ‖y‖ is the cautious length.
        cosine = dot(s / s_norm, y / y_norm)
        lr = coarse(torch.where(cosine > 0, cosine, 0.5) * s_norm / y_norm, self.first_lr)
        lr = torch.where(y_norm > 4 * problem.eps * norm(gradient), lr, 2 * self.lr)
        if problem.lam + problem.shift > 0:
            lr = lr.clamp(max=1 / (problem.lam + problem.shift))
        residual = problem.residual(x, slope, self.first_lr)
        lost = active & ~(residual <= 100 * least)
        lr = torch.where(lost, torch.fmin(lr, self.lr / 10), lr)
        self.lr = torch.where(active & (lr > 0) & lr.isfinite(), lr, self.lr)
        if self.fresh:
            measured = active & (s_norm > 10 * problem.eps * norm(x))
            curvature = (1 / self.lr - problem.lam).clamp(min=0.1 * problem.memory).clamp(min=1e-30)
            problem.memory.copy_(torch.where(measured, curvature, problem.memory))
            self.fresh = False
        better = residual < least
        self.best = (
            torch.where(better, x, best_x),
            torch.where(better, gradient, best_gradient),
            torch.where(better, residual, least),
        )
        if lost.any():
            x, gradient = torch.where(lost, best_x, x), torch.where(lost, best_gradient, gradient)
            slope = problem.slope(x, gradient)
        self.x, self.gradient, self.slope = x, gradient, slope
        return x, gradient

    def settle(self, x: Tensor, gradient: Tensor, unsolved: Tensor) -> tuple[Tensor, Tensor]:
        self.lr = torch.minimum(self.lr, self.first_lr)
        return torch.where(unsolved, self.best[0], x), torch.where(unsolved, self.best[1], gradient)
