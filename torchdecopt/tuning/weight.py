"""The interface of whatever chooses a proximal method's λ, and the λ that the user gave."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchdecopt.engine.local_solver import Reach
from torchdecopt.engine.rule import Context, Pace
from torchdecopt.network.gossip import Gossip, settling_rounds
from torchdecopt.network.topology import Topology


class Outcome(NamedTuple):
    """A finished round, as each worker saw it."""

    centre: Tensor
    loss_gradient: Tensor
    correction: Tensor
    residual: Callable[[], Tensor]
    unsolved: Tensor
    first: bool
    concavity: Tensor | None


class Verdict(NamedTuple):
    """What a method does after a round: go on, drop its momentum, or also go back to an earlier point."""

    restart: bool = False
    retreat: Tensor | None = None


class Weight:
    """A fixed λ with a fixed gossip. Subclasses tune them, and keep what they learn in a ``State``."""

    def __init__(self, lam: float | None, topology: Topology, gossip: Gossip | None) -> None:
        self.given, self.topology, self._gossip = lam, topology, gossip

    def init(self, x: Tensor) -> Any:
        """The state before the first round, if there is one."""
        return None

    def start(
        self, state: Any, c: Tensor, loss_gradient: Tensor, context: Context, track: Callable[[], object]
    ) -> tuple[Any, Tensor | None]:
        """In the first round, before tracking, which it may do by ``track``. Also returns any curvature it found."""
        return state, None

    def before_solve(self, state: Any, c: Tensor, loss_gradient: Tensor, context: Context) -> Any:
        """See the gradient at this round's centre."""
        return state

    def after_round(self, state: Any, outcome: Outcome, context: Context) -> tuple[Any, Verdict]:
        """See a finished round."""
        return state, Verdict()

    def reach(self, state: Any) -> Reach | None:
        """The limit on the next solve, if there is one."""
        return None

    def lam(self, state: Any, context: Context) -> float:
        """λ; 0 while there is none."""
        return self.given or 0.0

    def gossip(self, state: Any) -> Gossip:
        """The operator in force."""
        assert self._gossip is not None
        return self._gossip

    def unlikeness(self, state: Any) -> float:
        """From 0 to 1, how much of the gradients' change differs between workers."""
        return 1.0

    def pace(self, state: Any, context: Context) -> Pace:
        """Advice to an outer loop."""
        return Pace(self.given or None, max(2, self.settling_rounds))

    @cached_property
    def settling_rounds(self) -> int:
        """The rounds after which the workers agree well enough to bear a step with momentum."""
        return 1 if self._gossip is None else settling_rounds(self.topology, self._gossip)
