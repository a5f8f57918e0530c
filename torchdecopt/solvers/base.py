"""The loop that the first-order inner solvers share."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.solvers.stopping import RelativeTolerance, StoppingRule
from torchdecopt.solvers.subproblem import Solution, Subproblem, norm
from torchdecopt.solvers.trust import Trust

DEFAULT_CAP = 100


class Iteration(ABC):
    """One solve in progress. ``lr`` is the step size by which its gradient mapping is measured."""

    lr: Tensor | float

    @abstractmethod
    def advance(self, x: Tensor, slope: Tensor, last: bool) -> Tensor:
        """The next point to evaluate, or the answer if this step is the ``last``."""

    def review(self, x: Tensor, gradient: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """See f's gradient at the new point; return the point and gradient to go on from."""
        return x, gradient

    def settle(self, x: Tensor, gradient: Tensor, unsolved: Tensor) -> tuple[Tensor, Tensor]:
        """Choose the answer once the steps are over."""
        return x, gradient


class InnerSolver(ABC):
    """Minimises each worker's subproblem from its centre. It holds settings only, so it can be shared.

    ``steps`` alone is a fixed count. With ``stop`` it is a cap, 100 by default. With neither, the rule is
    ``RelativeTolerance()``. Workers stop one by one, and each takes at least one step.
    """

    def __init__(self, lr: float | None, steps: int | None, stop: StoppingRule | None) -> None:
        if stop is not None and not isinstance(stop, StoppingRule):
            raise TypeError(f"stop must be a rule such as RelativeTolerance(), got {stop!r}")
        self.lr = lr
        self.limits_given = steps is not None or stop is not None
        self.steps = DEFAULT_CAP if steps is None else checks.count("the inner solver's steps", steps)
        self.stop = stop if self.limits_given else RelativeTolerance()

    @property
    def kind(self) -> str:
        """What a saved state and its loader must agree on; tolerances and step counts may change."""
        return type(self).__name__

    @abstractmethod
    def _begin(self, problem: Subproblem) -> Iteration: ...

    def solve(self, problem: Subproblem, need_gradient: bool, trust: Trust | None = None) -> Solution:
        """Solve; f's gradient at the answer costs one more evaluation only under a fixed count."""
        run = self._begin(problem)
        x, gradient = problem.centre, problem.centre_gradient
        slope = problem.slope(x, gradient)
        active = torch.ones(len(x), 1, dtype=torch.bool, device=x.device)
        unsolved = held = ~active
        gradient_noise = 2 * problem.eps * (norm(gradient) + norm(problem.correction))
        for step in range(1, self.steps + 1):
            proposal = run.advance(x, slope, step == self.steps)
            if trust is not None and (cut := (shares := trust.shares(proposal - problem.centre)) < 1).any():
                proposal = torch.where(cut, problem.centre.lerp(proposal, shares), proposal)
                held = held | (cut & active)
            if step == self.steps and self.stop is None and not need_gradient:
                return Solution(torch.where(active, proposal, x), None, unsolved)
            if self.stop is not None:
                active = active & (proposal != x).any(1, keepdim=True)
                if not active.any():
                    break
            proposal = torch.where(active, proposal, x)
            found = torch.where(active, problem.gradient(proposal, active), gradient)
            if trust is not None:
                trust.see(proposal - x, found - gradient, gradient)
            x, gradient = run.review(proposal, found, active)
            if held.any():  # those whose step to the edge was refused go on
                held = held & (x == proposal).all(1, keepdim=True)
                active = active & ~held
            slope = problem.slope(x, gradient)
            if self.stop is not None:
                floor = gradient_noise + problem.eps * norm((x / run.lr).nan_to_num(0, 0, 0)) / 4
                bound = self.stop.bound(problem, norm(x - problem.centre))
                active = active & (problem.residual(x, slope, run.lr) > floor.clamp(min=bound))
                if not active.any():
                    break
        if self.stop is not None:
            unsolved = active
        x, gradient = run.settle(x, gradient, unsolved)
        unsolved = unsolved | held
        if problem.prox is None:
            return Solution(x, gradient, unsolved)
        # The last point may be an extrapolation; a step that needs no new gradient makes it feasible.
        return Solution(problem.descend(x, problem.slope(x, gradient), run.lr), None, unsolved)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(lr={self.lr}, steps={self.steps}, stop={self.stop})"
