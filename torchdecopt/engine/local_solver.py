"""The interface of what solves a worker's subproblem in a round with a closure. Implementations are in ``solvers``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.params.layout import Groups, Layout
from torchdecopt.engine.state import State


@dataclass(frozen=True)
class Scope:
    """The parameters that a round trains, and the options in force for them.

    Attributes:
        peak_lr: the full rate, of which a group's ``lr`` is a share; ``None`` if the groups have no ``lr``.
        whole: false if some of the run's parameters are frozen.
    """

    layout: Layout
    groups: Groups
    peak_lr: float | None
    whole: bool = True

    @property
    def lr(self) -> Tensor | float | None:
        """The groups' step size: a float if they agree, and otherwise a ``[1, d]`` row."""
        return None if self.peak_lr is None else self.layout.option(self.groups, "lr")


class Reach(NamedTuple):
    """How far from its centre a solve may go on a loss that is not convex.

    Attributes:
        share: of the centre's norm or, if that is more, of the length of a gradient step at this ``curvature``.
        binding: whether the loss is known to be such. If not, the limit binds a worker as soon as it finds so.
    """

    share: float
    curvature: float
    binding: bool


class Task(NamedTuple):
    """To minimise ``f_i(x) + ⟨correction, x⟩ + lam / 2 ‖x − centre‖² + r(x)``."""

    centre: Tensor
    gradient: Tensor  # of f_i, at the centre
    correction: Tensor
    lam: float
    memory: Tensor  # [workers, 1], what the last result left for the solver; zeros at first
    pairs: State | None = None  # likewise; see ``LocalSolver.first_pairs``
    reach: Reach | None = None


class Result(NamedTuple):
    """The answer to a :class:`Task`."""

    centre: Tensor
    point: Tensor
    descent: Tensor  # −(∇f_i(point) + correction) / λ, at the groups' speed; empty unless the rule needs it
    memory: Tensor
    unsolved: Tensor  # [workers, 1], true where the solver ran out of steps
    pairs: State | None = None
    concavity: Tensor | None = None  # [workers, 1], the most that the loss curved down, if the task had a reach


class LocalSolver:
    """This base class is for rules without a subproblem.

    Attributes:
        defaults: the options that it gives the parameter groups.
        announced_lr: a rate that counts as the full one even if no group has it.
        inner: the torch optimizer that it steps, if it has one.
    """

    def __init__(self, defaults: Mapping[str, Any] | None = None, announced_lr: float = 0.0) -> None:
        self.defaults, self.announced_lr = dict(defaults or {}), announced_lr
        self.inner: InnerOptimizer | None = None

    def solve(self, task: Task, objective: Objective, scope: Scope) -> Result:
        """Answer ``task``."""
        raise TypeError("this rule has no local solver; give it one of those in torchdecopt.solvers")

    def primed(self, memory: Tensor, curvature: Tensor) -> Tensor:
        """The solver's first memory, given that the workers' curvature has been measured anyway."""
        return memory

    def first_pairs(self, x: Tensor, workers: int) -> State | None:
        """What the solver keeps between rounds that is as wide as the model, in a run of so many ``workers``."""
        return None
