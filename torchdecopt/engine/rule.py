"""The interface between a method and the closure engine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.engine.link import Link
from torchdecopt.engine.local_solver import LocalSolver, Scope
from torchdecopt.engine.method import Method, Supports
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.state import S
from torchdecopt.network.backend import GossipBackend

__all__ = ["Context", "Pace", "Rule", "Supports"]


class Pace(NamedTuple):
    """A rule's advice to an outer loop.

    Attributes:
        delta: a proximal weight that makes the rule quick, if it knows one.
        rounds: how many it then needs.
        guarded: whether it notices by itself that the iterates are running away.
        retreated: whether it has just gone back to an earlier point for that reason.
    """

    delta: float | None
    rounds: int
    guarded: bool = False
    retreated: bool = False

    def stretched(self, rounds: int) -> "Pace":
        """Lengthened to at least ``rounds``: a longer loop can solve a weaker term."""
        if rounds <= self.rounds:
            return self
        return self._replace(delta=self.delta and self.delta * self.rounds / rounds, rounds=rounds)


@dataclass(frozen=True)
class Context:
    """All that a rule may use in a round. ``rounds`` is the number completed before it."""

    objective: Objective
    link: Link
    scope: Scope
    rounds: int


class Rule(Method, ABC, Generic[S]):
    """A method's update, on ``[workers, d]`` rows. It holds settings only, and changes none of its inputs.

    Attributes:
        defaults: the options of its parameter groups, beside those of its ``local_solver``.
        local_solver: solves its subproblems, if it has any.
    """

    def __init__(self, backend: GossipBackend) -> None:
        super().__init__(backend)
        self.defaults: dict[str, Any] = {}
        self.local_solver = LocalSolver()

    @property
    def inner(self) -> InnerOptimizer | None:
        return self.local_solver.inner

    @property
    def group_defaults(self) -> dict[str, Any]:
        return {**self.local_solver.defaults, **self.defaults}

    @property
    def announced_lr(self) -> float:
        return self.local_solver.announced_lr

    @abstractmethod
    def init(self, x: Tensor) -> S:
        """The state of a run that starts at ``x``."""

    @abstractmethod
    def round(self, state: S, x: Tensor, context: Context) -> tuple[S, Tensor]:
        """One round from the parameters ``x``: the new state, and the new parameters."""

    def tuning(self, state: S, context: Context) -> dict[str, float | None]:
        """The values in use, for display."""
        return {}

    def pace(self, state: S, context: Context) -> Pace:
        """Advice to an outer loop."""
        return Pace(None, 2)

    def correction(self, state: S) -> Tensor | None:
        """The tracker's ``h``, which sums to zero over the workers, if the rule has one."""
        return None

    def with_correction(self, state: S, h: Tensor) -> S:
        """A state that is fresh from :meth:`init`, but with the correction ``h``."""
        raise NotImplementedError
