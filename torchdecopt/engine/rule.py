"""The interface between a method and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

from torch import Tensor

from torchdecopt.engine.link import Link
from torchdecopt.engine.local_solver import LocalSolver, ProximalTerms, Scope
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.params.layout import Layout
from torchdecopt.engine.state import S
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.network.topology import Topology


class Supports(NamedTuple):
    """What a rule can work with. The rest is refused when the optimizer is built."""

    prox: bool = True
    directed_graphs: bool = False
    changing_graphs: bool = False  # symmetric ones, such as one_peer's
    outer_loop: bool = True  # false for a rule with momentum of its own
    codec: bool = True  # false where the messages never come to agree, so that their rounding would bias the result
    lost_workers: bool = False  # needs ``regraph``, and ``with_correction`` if ``proximal_terms`` names one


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


class Rule(ABC, Generic[S]):
    """A method's update, on ``[workers, d]`` rows. It holds settings only, and changes none of its inputs.

    Attributes:
        settings: what the ranks, and a saved state and its loader, must agree on.
        defaults: the options of its parameter groups, beside those of its ``work``.
        work: solves its subproblems, if it has any.
        wrapper: describes the outer loop, if this rule is one.
        only_gossip: the operator, if a round is little more than ``x ← mix(x)``. The driver may then gossip the
            parameters in place, between ``before_gossip`` and ``after_gossip``, which stand for ``round``.
    """

    supports: ClassVar[Supports] = Supports()

    def __init__(self, backend: GossipBackend) -> None:
        self.backend, self.topology = backend, self.accepted(backend)
        self.settings: dict[str, Any] = {}
        self.defaults: dict[str, Any] = {}
        self.local_solver = LocalSolver()
        self.wrapper = "none"
        self.only_gossip: Gossip | None = None

    @classmethod
    def accepted(cls, backend: GossipBackend) -> Topology:
        """The backend's topology, unless the rule cannot work on it."""
        if not isinstance(backend, GossipBackend):
            raise TypeError(
                "the second argument must be a backend, such as DistributedBackend(Topology.ring(n)); "
                f"got {type(backend).__name__}"
            )
        if backend.topology.directed and not cls.supports.directed_graphs:
            raise ValueError(
                f"{cls.__name__.removesuffix('Rule')} needs a fixed symmetric graph, and this one is "
                "directed or time-varying; use PushSumSONATA (method=push_sum_sonata)"
            )
        if not backend.topology.directed and not backend.topology.fixed and not cls.supports.changing_graphs:
            raise changing_graph(cls.__name__.removesuffix("Rule"))
        return backend.topology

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

    def proximal_terms(self, state: S) -> ProximalTerms:
        """The linear and quadratic terms of the next subproblem."""
        return ProximalTerms()

    def regraph(self, topology: Topology) -> None:
        """Work on the graph among the present workers from now on."""
        self.topology = topology

    def with_correction(self, state: S, h: Tensor) -> S:
        """A state that is fresh from :meth:`init`, but with the correction ``h``."""
        raise NotImplementedError

    def before_gossip(self, state: S, layout: Layout) -> None:
        """What ``round`` does before its gossip, in place on the parameters."""
        return

    def after_gossip(self, state: S, layout: Layout, moves: Sequence[Tensor]) -> None:
        """What ``round`` does with the gossip's moves, in place on ``state``."""
        return


def changing_graph(method: str) -> ValueError:
    """The refusal of a method that cannot use a cycle of matchings."""
    return ValueError(
        f"{method} needs a fixed graph, since its step sizes and its gossip follow that graph's spectrum, and "
        "one_peer changes with every exchange. Use a fixed one, such as Topology.exponential "
        "(topology=exponential), or a method with local_steps"
    )
