"""The inner solver that remembers the local curvature from round to round."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.state import State, Vector
from torchdecopt.solvers.base import InnerSolver, Iteration
from torchdecopt.solvers.curvature import remembered
from torchdecopt.solvers.stopping import StoppingRule
from torchdecopt.solvers.subproblem import Subproblem, dot, norm

_CONVEX = 0.1  # of λ: a pair along which F curves less than this is left out
_CLEAR = 4  # roundings of the gradient; a smaller change of it measures nothing
_WILD = 1000  # a step whose end slopes up this many times as steeply as its start slopes down says nothing of the start
_GROWTH = 4  # of the longest step allowed, after one that is taken


@dataclass(frozen=True)
class Pairs(State):
    """Steps ``s`` of length 1, and the changes ``y`` of the loss's gradient along them."""

    prefix = "lbfgs/"
    optional = True

    vectors: Vector  # [workers, 2 · memory, d]: all s, then all y
    ages: Tensor  # [workers, memory], from 0 for the newest


class LBFGS(InnerSolver):
    """Quasi-Newton steps, from the last ``memory`` changes of x and of the gradient. It takes no prox.

    The pairs are kept from round to round. They are those of the loss alone, so they stay true when λ, the
    correction or the centre changes. A pair along which the subproblem is not clearly convex is left out.
    There is no line search: a step is taken back if the slopes at its two ends show that it went uphill,
    and the next is half as long at most.

    Args:
        memory: the number of pairs. Each takes as much memory as two copies of the model.
        steps: the number of steps, or their cap if there is a ``stop``.
        stop: a stopping rule; ``RelativeTolerance()`` if ``steps`` is omitted too.
    """

    def __init__(self, memory: int = 10, steps: int | None = None, stop: StoppingRule | None = None) -> None:
        super().__init__(None, steps, stop)
        self.memory = checks.count("LBFGS's memory", memory)

    @property
    def kind(self) -> str:
        return f"LBFGS(memory={self.memory})"

    def no_pairs(self, x: Tensor) -> Pairs:
        """What the solver knows before its first round."""
        ages = torch.arange(self.memory, device=x.device).to(x).repeat(len(x), 1)
        return Pairs(x.new_zeros(len(x), 2 * self.memory, x.shape[1]), ages)

    def _begin(self, problem: Subproblem) -> Iteration:
        if problem.prox is not None:
            raise ValueError("LBFGS cannot apply a prox; use BarzilaiBorwein(), or the default inner solver")
        known = problem.pairs if isinstance(problem.pairs, Pairs) else self.no_pairs(problem.centre)
        problem.pairs = pairs = Pairs(known.vectors.clone(), known.ages.clone())
        return _QuasiNewton(problem, pairs)

    def __repr__(self) -> str:
        return f"LBFGS(memory={self.memory}, steps={self.steps}, stop={self.stop})"


class _QuasiNewton(Iteration):
    """Changes ``pairs`` in place. ``problem.memory`` holds the curvature to assume while there is no pair."""

    lr: Tensor

    def __init__(self, problem: Subproblem, pairs: Pairs) -> None:
        self.problem, self.pairs, self.lam = problem, pairs, problem.lam + problem.shift
        self.x, self.gradient = problem.centre, problem.centre_gradient
        self.slope = problem.slope(self.x, self.gradient)
        self.lr = 1 / (remembered(problem) + problem.lam)
        self.radius = torch.full_like(self.lr, torch.inf)

    def advance(self, x: Tensor, slope: Tensor, last: bool) -> Tensor:
        step = self._newton_step(slope)
        return x - step * (self.radius / norm(step)).clamp(max=1).nan_to_num(1)

    def _newton_step(self, slope: Tensor) -> Tensor:
        """The two loops of L-BFGS over ``(s, y + λ s)``, each as a triangular system."""
        (vectors, ages), lam = (self.pairs.vectors, self.pairs.ages), self.lam
        count, order = ages.shape[1], ages.argsort(1, descending=True)  # oldest first
        steps, rows = vectors[:, :count], torch.arange(len(ages), device=ages.device)[:, None]

        def combined(of_s: Tensor, of_y: Tensor) -> Tensor:
            weights = torch.cat([torch.zeros_like(w).scatter_(1, order, w) for w in (of_s + lam * of_y, of_y)], 1)
            return (weights[:, None] @ vectors)[:, 0]

        def with_y(products: Tensor) -> Tensor:
            return products[..., count:] + lam * products[..., :count]

        gram = steps @ vectors.mT
        sy = with_y(gram)[rows[..., None], order[..., None], order[:, None]]
        curvature = sy.diagonal(0, 1, 2)
        used = curvature > _CONVEX * lam * gram.diagonal(0, 1, 2)[rows, order]
        curvature = torch.where(used, curvature, 1)
        upper = (sy * used[:, None] * used[..., None]).triu(1) + torch.diag_embed(curvature)
        newest = order[:, -1]
        y = norm(vectors[rows[:, 0], count + newest] + lam * vectors[rows[:, 0], newest])
        self.lr = torch.where(used[:, -1:], curvature[:, -1:] / y / y, self.lr)

        along_s = (slope[:, None] @ steps.mT)[:, 0][rows, order] * used
        alpha = torch.linalg.solve_triangular(upper, along_s[..., None], upper=True)[..., 0]
        step = (slope - combined(torch.zeros_like(alpha), alpha)) * self.lr
        along_y = with_y((step[:, None] @ vectors.mT)[:, 0])[rows, order] * used
        rest = torch.linalg.solve_triangular(upper.mT, (curvature * alpha - along_y)[..., None], upper=False)[..., 0]
        return step + (torch.zeros_like(rest).scatter_(1, order, rest)[:, None] @ steps)[:, 0]

    def review(self, x: Tensor, gradient: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        step, slope = x - self.x, self.problem.slope(x, gradient)
        before, after = -dot(step, self.slope), dot(step, slope)
        refused, wild = active & ~(after < before), ~(after < _WILD * before)
        self._remember(step, gradient - self.gradient, active & ~wild)
        self.radius = torch.where(refused, norm(step) / torch.where(wild, 10, 2), _GROWTH * self.radius)
        if refused.any():
            kept = zip((self.x, self.gradient, self.slope), (x, gradient, slope), strict=True)
            x, gradient, slope = (torch.where(refused, old, new) for old, new in kept)
        self.x, self.gradient, self.slope = x, gradient, slope
        return x, gradient

    def _remember(self, step: Tensor, change: Tensor, active: Tensor) -> None:
        """Put a pair in the place of the oldest."""
        length, size = norm(step), norm(change)
        clear = active & (size > _CLEAR * self.problem.eps * norm(self.gradient)) & (size / length).isfinite()
        vectors, ages = self.pairs.vectors, self.pairs.ages
        rows, count = clear.nonzero()[:, 0], ages.shape[1]
        oldest, s = ages[rows].argmax(1), (step / length)[rows]
        vectors[rows, oldest] = s
        vectors[rows, count + oldest] = (change / length)[rows] - self.problem.shift * s
        ages.copy_((ages + clear) % count)
