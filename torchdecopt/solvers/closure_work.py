"""Local work that calls the closure until a round's subproblem is solved."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdecopt.engine import groups
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.work import Result, Scope, Task, Work
from torchdecopt.solvers.barzilai_borwein import BarzilaiBorwein
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.stepper import TorchWork
from torchdecopt.solvers.subproblem import Solution, Subproblem
from torchdecopt.solvers.torch_solver import TorchSolver

Inner = InnerSolver | TorchSolver

_TORCH_STEPS = 10  # a round's steps of a TorchSolver that names none


class ClosureWork(Work, ABC):
    """Poses the task to a solver.

    Attributes:
        descends: whether the rule needs the gradient at the answer, which can cost one more evaluation.
    """

    descends = False

    @abstractmethod
    def _solve(self, problem: Subproblem, scope: Scope) -> Solution: ...

    def solve(self, task: Task, objective: Objective, scope: Scope) -> Result:
        problem = Subproblem(
            centre=task.centre,
            centre_gradient=task.gradient,
            correction=task.correction,
            lam=task.lam,
            gradient=objective.gradient,
            prox=objective.regulariser,
            lr=scope.lr,
            memory=task.memory.clone(),
            eps=objective.eps,
            shift=objective.curvature,
            outer_round=objective.stage[0],
            inner_round=objective.stage[1],
        )
        solution, descent = self._solve(problem, scope), task.centre[:, :0]
        if self.descends:
            assert solution.gradient is not None
            descent = (solution.gradient + task.correction).div_(-task.lam)
            if scope.peak_lr is not None:
                throttles = [groups.throttle(scope.groups[slot.owner], scope.peak_lr) for slot in scope.layout.slots]
                descent *= scope.layout.spread(throttles)
        return Result(task.centre, solution.x, descent, lambda: 1 / task.lam, problem.memory, solution.unsolved)


class IterativeWork(ClosureWork):
    """One of the library's inner solvers."""

    def __init__(self, solver: InnerSolver) -> None:
        super().__init__({} if solver.lr is None else {"lr": solver.lr}, solver.lr or 0.0)
        self._solver = solver

    def primed(self, memory: Tensor, curvature: Tensor) -> Tensor:
        return curvature.clamp(min=1e-30) if isinstance(self._solver, BarzilaiBorwein) else memory

    def _solve(self, problem: Subproblem, scope: Scope) -> Solution:
        return self._solver.solve(problem, self.descends)


class TorchClosureWork(TorchWork, ClosureWork):
    """A fixed number of steps of a torch optimizer."""

    def _solve(self, problem: Subproblem, scope: Scope) -> Solution:
        if problem.prox is not None:
            raise ValueError("a TorchSolver cannot apply a prox; use NesterovDescent, or the default inner solver")
        if self.solver.reset:
            self.stepper.clear()
        # Weight decay is part of the objective here, and so of the gradient already.
        options = [{**group, "weight_decay": 0.0} for group in scope.groups]
        layout, x, gradient = scope.layout, problem.centre, problem.centre_gradient
        for left in reversed(range(self.solver.steps or _TORCH_STEPS)):
            layout.write(x)
            live = [slot.live() for slot in layout.slots]
            self.stepper.step(layout.slots, live, layout.shaped(problem.slope(x, gradient)), options)
            x = layout.read()
            if left or self.descends:
                gradient = problem.gradient(x, None)
        return Solution(x, gradient if self.descends else None, torch.zeros_like(problem.memory))


class LinearWork(ClosureWork):
    """The closed form for a loss that is replaced by its tangent: one proximal gradient step."""

    def _solve(self, problem: Subproblem, scope: Scope) -> Solution:
        step = 1 / problem.lam if problem.lr is None else problem.lr
        point = problem.descend(problem.centre, problem.centre_gradient + problem.correction, step)
        return Solution(point, None, torch.zeros_like(problem.memory))


def closure_work(inner: Inner, descends: bool) -> ClosureWork:
    """The work that runs ``inner``."""
    work = TorchClosureWork(inner) if isinstance(inner, TorchSolver) else IterativeWork(inner)
    work.descends = descends
    return work
