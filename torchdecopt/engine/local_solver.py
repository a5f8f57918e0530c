"""Local work: what turns a worker's subproblem into a result. The kinds of it are in ``solvers``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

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
    inverse_lam: Callable[[], Tensor | float]  # under local steps, known only once they are taken
    memory: Tensor
    unsolved: Tensor  # [workers, 1], true where the solver ran out of steps
    pairs: State | None = None
    concavity: Tensor | None = None  # [workers, 1], the most that the loss curved down, if the task had a reach


class ProximalTerms(NamedTuple):
    """What local steps must know of the task before the round that poses it.

    Attributes:
        anchor, curvature: an outer loop's term, as in ``Objective``; without a curvature it is as strong as λ.
        lead: how far the centre lies ahead of the parameters. The round's steps go that way in equal parts.
    """

    correction: Tensor | None = None
    anchor: Tensor | None = None
    curvature: float | None = None
    lead: Tensor | None = None


class LocalSolver:
    """The local work of a rule. This base class does none, and has no state.

    Attributes:
        defaults: the options that it gives the parameter groups.
        announced_lr: a rate that counts as the full one even if no group has it.
        adopted: the user's own optimizer, if the work steps one.
        alone: whether that optimizer has no other worker, and so gets neither master copies nor rounds.
    """

    def __init__(self, defaults: Mapping[str, Any] | None = None, announced_lr: float = 0.0) -> None:
        self.defaults, self.announced_lr = dict(defaults or {}), announced_lr
        self.adopted: Optimizer | None = None
        self.alone = False

    def gradients(self, centre: Tensor, objective: Objective, scope: Scope) -> tuple[Tensor, Tensor]:
        """The gradient at the centre, or what stands for it: of the loss, and of the whole ``f_i``."""
        found = objective.loss_gradient(centre)
        return found, objective.complete(found, centre)

    def solve(self, task: Task, objective: Objective, scope: Scope) -> Result:
        """Answer ``task``."""
        raise TypeError("this rule has no local work; give it one of those in torchdecopt.solvers")

    def primed(self, memory: Tensor, curvature: Tensor) -> Tensor:
        """The solver's first memory, given that the workers' curvature has been measured anyway."""
        return memory

    def first_pairs(self, x: Tensor, workers: int) -> State | None:
        """What the solver keeps between rounds that is as wide as the model, in a run of so many ``workers``."""
        return None

    def bind(self, layout: Layout) -> None:
        """Work on ``layout`` from now on, keeping the inner optimizer's state where it still fits."""

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes a round's effect on the inner optimizer."""
        return lambda: None

    def export(self, row: int) -> dict[str, Any] | None:
        """A copy of the inner optimizer's state for one hosted worker, if there is such an optimizer."""
        return None

    def restore(self, saved: Sequence[Mapping[str, Any]]) -> None:
        """The inverse of :meth:`export`, for all the hosted workers."""


class StepwiseSolver(LocalSolver, ABC):
    """Work that is spread over calls of ``step()``. The rule's round runs once they are all taken.

    Attributes:
        steps: the calls that make a round.
        phase: the calls so far in this round.
        progress: the sums of the round so far. Unlike a rule's state, its tensors change in place.
    """

    steps: int
    phase: int
    progress: State

    @abstractmethod
    def step(self, aim: ProximalTerms, scope: Scope, scale: Tensor | None, factor: float) -> None:
        """Step, with ``factor`` times the ``lr``, on ``.grad``, which a GradScaler has multiplied by ``scale``."""

    @abstractmethod
    def close(self, aim: ProximalTerms, neutral: bool) -> bool:
        """Get ready for the rule's round, and return whether any step was taken.

        Without a step, the worker reports a zero gradient or, if ``neutral``, one that cancels its correction.
        """

    @abstractmethod
    def open(self) -> None:
        """Start the next round."""

    @abstractmethod
    def inner_states(self, key: int) -> list[dict[str, Any]]:
        """The inner optimizer's live state for a parameter: one for all hosted workers, or one for each."""

    @abstractmethod
    def blank(self, layout: Layout) -> State:
        """The ``progress`` of a round that has not begun."""
