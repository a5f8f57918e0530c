"""The local solvers, which call the closure until a round's subproblem is solved."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.engine.local_solver import LocalSolver, Result, Scope, Task
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.params import groups
from torchdecopt.engine.state import State
from torchdecopt.solvers.barzilai_borwein import BarzilaiBorwein
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.lbfgs import LBFGS
from torchdecopt.solvers.subproblem import Solution, Subproblem
from torchdecopt.solvers.torch_solver import TorchSolver
from torchdecopt.solvers.trust import Trust

Inner = InnerSolver | TorchSolver

_TORCH_STEPS = 10  # a round's steps of a TorchSolver that names none
_DESCENT_ROOM = 1.5  # radii; a solve that was cut short leaves a slope that would lead much further
_COARSE = 1e-4  # a precision at which pairs hold more rounding than curvature
_PAIR_BYTES = 1 << 28  # the most that the default solver's pairs take; a round holds them twice


class ClosureSolver(LocalSolver, ABC):
    """Poses the task to a solver.

    Attributes:
        descends: whether the rule needs the gradient at the answer, which can cost one more evaluation.
    """

    descends = False

    @abstractmethod
    def _solve(self, problem: Subproblem, scope: Scope, trust: Trust | None) -> Solution: ...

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
            pairs=task.pairs,
        )
        trust = task.reach and Trust(problem, task.reach)
        solution, descent = self._solve(problem, scope, trust), task.centre[:, :0]
        if self.descends:
            assert solution.gradient is not None
            descent = (solution.gradient + task.correction).div_(-task.lam)
            if trust is not None:
                descent *= trust.shares(descent / _DESCENT_ROOM)
            if scope.peak_lr is not None:
                throttles = [groups.throttle(scope.groups[slot.owner], scope.peak_lr) for slot in scope.layout.slots]
                descent *= scope.layout.spread(throttles)
        result = Result(task.centre, solution.x, descent, problem.memory, solution.unsolved)
        return result._replace(pairs=problem.pairs, concavity=trust.concavity if trust else None)


class IterativeSolver(ClosureSolver):
    """One of the library's inner solvers."""

    def __init__(self, solver: InnerSolver) -> None:
        super().__init__({} if solver.lr is None else {"lr": solver.lr}, solver.lr or 0.0)
        self._solver = solver

    def primed(self, memory: Tensor, curvature: Tensor) -> Tensor:
        return curvature.clamp(min=1e-30) if isinstance(self._solver, BarzilaiBorwein | LBFGS) else memory

    def first_pairs(self, x: Tensor, workers: int) -> State | None:
        return self._solver.no_pairs(x) if isinstance(self._solver, LBFGS) else None

    def _solve(self, problem: Subproblem, scope: Scope, trust: Trust | None) -> Solution:
        return self._solver.solve(problem, self.descends, trust)


class DefaultSolver(IterativeSolver):
    """L-BFGS, or Barzilai-Borwein if there is a prox, in half precision, or if the pairs would take too much memory.

    The pairs of all workers count, hosted or not, so that a deployment chooses as its simulation does.
    """

    def __init__(self) -> None:
        self._quasi_newton = LBFGS()
        super().__init__(self._quasi_newton)

    def first_pairs(self, x: Tensor, workers: int) -> State | None:
        fits = 2 * self._quasi_newton.memory * workers * x[0].nbytes <= _PAIR_BYTES
        return super().first_pairs(x, workers) if fits else None

    def _solve(self, problem: Subproblem, scope: Scope, trust: Trust | None) -> Solution:
        if problem.prox is not None or problem.eps > _COARSE:
            problem.pairs = None
        return (BarzilaiBorwein() if problem.pairs is None else self._solver).solve(problem, self.descends, trust)


class TorchClosureSolver(ClosureSolver):
    """A fixed number of steps of a torch optimizer, whose state carries over from round to round."""

    inner: InnerOptimizer

    def __init__(self, solver: TorchSolver) -> None:
        super().__init__(solver.defaults, solver.announced_lr)
        self.inner, self._steps = solver.inner(), solver.steps or _TORCH_STEPS

    def _solve(self, problem: Subproblem, scope: Scope, trust: Trust | None) -> Solution:
        if problem.prox is not None:
            raise ValueError("a TorchSolver cannot apply a prox; use NesterovDescent, or the default inner solver")
        self.inner.begin_round()
        # Weight decay is part of the objective here, and so of the gradient already.
        options = [{**group, "weight_decay": 0.0} for group in scope.groups]
        layout, x, gradient = scope.layout, problem.centre, problem.centre_gradient
        for left in reversed(range(self._steps)):
            layout.write(x)
            self.inner.step(layout.slots, layout.shaped(problem.slope(x, gradient)), options)
            for slot in layout.slots:
                slot.commit()
            x = layout.read()
            if left or self.descends:
                gradient = problem.gradient(x, None)
        return Solution(x, gradient if self.descends else None, torch.zeros_like(problem.memory))


class LinearSolver(ClosureSolver):
    """The closed form for a loss that is replaced by its tangent: one proximal gradient step."""

    def _solve(self, problem: Subproblem, scope: Scope, trust: Trust | None) -> Solution:
        step = 1 / problem.lam if problem.lr is None else problem.lr
        point = problem.descend(problem.centre, problem.centre_gradient + problem.correction, step)
        return Solution(point, None, torch.zeros_like(problem.memory))


def closure_solver(inner: Inner | None, descends: bool) -> ClosureSolver:
    """The local solver that runs ``inner``."""
    solver: ClosureSolver = DefaultSolver()
    if inner is not None:
        solver = TorchClosureSolver(inner) if isinstance(inner, TorchSolver) else IterativeSolver(inner)
    solver.descends = descends
    return solver
