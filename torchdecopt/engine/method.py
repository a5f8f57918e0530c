"""What the engines need to know of any method, whichever style of ``step`` it is for."""

from typing import Any, ClassVar, NamedTuple

from torch.optim import Optimizer

from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.topology import Topology


class Supports(NamedTuple):
    """What a rule can work with. The rest is refused when the optimizer is built."""

    prox: bool = True
    directed_graphs: bool = False
    changing_graphs: bool = False  # symmetric ones, such as one_peer's
    outer_loop: bool = True  # false for a rule with momentum of its own
    codec: bool = True  # false where the messages never come to agree, so that their rounding would bias the result
    lost_workers: bool = False  # needs ``regraph``, and a way to set the correction if there is one


class Method:
    """The base of ``Rule``, for rounds with a closure, and of ``StepwiseRule``, for minibatch steps.

    Attributes:
        settings: what the ranks, and a saved state and its loader, must agree on.
        wrapper: describes the outer loop, if this rule is one.
    """

    supports: ClassVar[Supports] = Supports()

    def __init__(self, backend: GossipBackend) -> None:
        self.backend, self.topology = backend, self.accepted(backend)
        self.settings: dict[str, Any] = {}
        self.wrapper = "none"

    @property
    def inner(self) -> InnerOptimizer | None:
        """The torch optimizer that the method steps, if it has one."""
        return None

    @property
    def adopted(self) -> Optimizer | None:
        """That optimizer, if the user has built it."""
        return None if self.inner is None else self.inner.adopted

    @property
    def group_defaults(self) -> dict[str, Any]:
        """The options of the parameter groups."""
        return {}

    @property
    def announced_lr(self) -> float:
        """A rate that counts as the full one even if no group has it."""
        return 0.0

    @classmethod
    def accepted(cls, backend: GossipBackend) -> Topology:
        """The backend's topology, unless the rule cannot work on it."""
        name = cls.__name__.removeprefix("Stepwise").removesuffix("Rule")
        if not isinstance(backend, GossipBackend):
            raise TypeError(
                "the second argument must be a backend, such as DistributedBackend(Topology.ring(n)); "
                f"got {type(backend).__name__}"
            )
        if backend.topology.directed and not cls.supports.directed_graphs:
            raise ValueError(
                f"{name} needs a fixed symmetric graph, and this one is "
                "directed or time-varying; use PushSumSONATA (method=push_sum_sonata)"
            )
        if not backend.topology.directed and not backend.topology.fixed and not cls.supports.changing_graphs:
            raise changing_graph(name)
        return backend.topology

    def regraph(self, topology: Topology) -> None:
        """Work on the graph among the present workers from now on."""
        self.topology = topology


def changing_graph(method: str) -> ValueError:
    """The refusal of a method that cannot use a cycle of matchings."""
    return ValueError(
        f"{method} needs a fixed graph, since its step sizes and its gossip follow that graph's spectrum, and "
        "one_peer changes with every exchange. Use a fixed one, such as Topology.exponential "
        "(topology=exponential), or a method with local_steps"
    )
