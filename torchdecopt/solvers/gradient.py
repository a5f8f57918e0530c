"""Inner solvers with a step size: proximal gradient descent, plain and accelerated."""

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.solvers.base import InnerSolver, Iteration
from torchdecopt.solvers.curvature import coarse, smoothness
from torchdecopt.solvers.stopping import StoppingRule
from torchdecopt.solvers.subproblem import Subproblem, dot, norm


class GradientDescent(InnerSolver):
    """``x ← prox(x − lr ∇F(x))``.

    Args:
        lr: the step size; by default ``1 / (L + λ)``, with each worker's L estimated from its gradients.
        steps: the number of steps, or their cap if there is a ``stop``.
        stop: a stopping rule; ``RelativeTolerance()`` if ``steps`` is omitted too.
    """

    def __init__(self, lr: float | None = None, steps: int | None = None, stop: StoppingRule | None = None) -> None:
        super().__init__(checks.optional("lr", lr), steps, stop)

    def _begin(self, problem: Subproblem) -> Iteration:
        return _Descent(problem)


class NesterovDescent(GradientDescent):
    """Accelerated proximal gradient (Nesterov's method; FISTA), with the arguments of ``GradientDescent``.

    The momentum restarts when it opposes the gradient, so the strong convexity need not be known.
    """

    def _begin(self, problem: Subproblem) -> Iteration:
        return _Accelerated(problem)


AcceleratedProximalGradient = NesterovDescent


class _Descent(Iteration):
    """Without a given step size, ``problem.memory`` holds the largest curvature of f seen so far."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        self.x, self.gradient = problem.centre, problem.centre_gradient
        if problem.lr is not None:
            self.lr = problem.lr
            return
        if not problem.memory.any():
            found = smoothness(problem.gradient, self.x, self.gradient, problem.eps, iterations=6)
            problem.memory.copy_((found - problem.shift).clamp(min=problem.eps * found + 1e-30))
        self.lr = 1 / (problem.memory + problem.shift + problem.lam)

    def advance(self, x: Tensor, slope: Tensor, last: bool) -> Tensor:
        return self.problem.descend(x, slope, self.lr)

    def review(self, x: Tensor, gradient: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        problem = self.problem
        if problem.lr is None:
            move, change = norm(x - self.x), norm(gradient - self.gradient)
            clear = (move > 100 * problem.eps * norm(x)) & (change > 100 * problem.eps * norm(gradient))
            problem.memory.copy_(
                torch.fmax(problem.memory, torch.where(clear, coarse(change / move - problem.shift, problem.memory), 0))
            )
            self.lr = 1 / (problem.memory + problem.shift + problem.lam)
            self.x, self.gradient = x, gradient
        return x, gradient


class _Accelerated(_Descent):
    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem)
        self.iterate, self.weight = problem.centre, torch.ones_like(problem.memory)

    def advance(self, x: Tensor, slope: Tensor, last: bool) -> Tensor:
        previous, self.iterate = self.iterate, self.problem.descend(x, slope, self.lr)
        if last:
            return self.iterate
        move = self.iterate - previous
        weight = torch.where(dot(x - self.iterate, move) > 0, 1, self.weight)
        self.weight = (1 + (1 + 4 * weight**2).sqrt()) / 2
        return self.iterate + (weight - 1) / self.weight * move
