"""The backend interface, and the backend that hosts every worker in one process."""

from collections.abc import Mapping

from torch import Tensor

from torchdecopt.network import subgraph
from torchdecopt.network.faults import Faults, FaultSchedule
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.network.mixing.mixer import Mixer
from torchdecopt.network.mixing.streams import Streams
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport.channel import Channel
from torchdecopt.network.transport.interface import Transport


class GossipBackend(Channel):
    """Hosts a contiguous block of a topology's workers, and moves tensors between ranks.

    A backend of your own implements :meth:`transfer`; gossip and the collectives are built on it. Before each
    exchange, ``transfer`` is also handed a 16-byte label, which shows that the ranks are in step. The library's
    distributed backends have a ``transport`` instead, on which labels travel beside the payload.

    Attributes:
        workers: the numbers of the hosted workers.
        stacked: whether parameters carry a leading dimension with one row per hosted worker.
        exchanges: sequential message steps so far, over all users of this backend.
        alive: the workers that take part now; all of them, unless the backend can lose some.
        bytes_sent: bytes sent to neighbours, as a mean per worker, wherever those neighbours are hosted.
    """

    schedule: FaultSchedule | None = None  # of a simulation's faults

    def __init__(
        self, topology: Topology, rank: int, world_size: int, stacked: bool, transport: Transport | None = None
    ) -> None:
        super().__init__(topology, rank, world_size, stacked, transport)
        self._mixers: dict[tuple[object, ...], Mixer] = {}

    def mix(self, x: Tensor, gossip: Gossip | None = None) -> Tensor:
        """Gossip ``x`` in place and return it. The default is one plain exchange, ``x ← W x``.

        With ``stacked``, ``x`` has one row per hosted worker. The first call with a given shape, dtype and
        operator checks that all ranks agree on them.
        """
        gossip = gossip or PlainGossip()
        shape = tuple(x.shape[self.stacked :])
        if not x.is_floating_point() or (self.stacked and x.shape[:1] != (len(self.workers),)):
            raise ValueError(
                f"mix needs a floating-point tensor with a row for each of the {len(self.workers)} "
                f"hosted workers, got {x.dtype} of shape {tuple(x.shape)}"
            )
        key = (shape, x.dtype, gossip)
        if key not in self._mixers:
            setup = {"shape": str(shape), "dtype": str(x.dtype), "gossip": repr(gossip)}
            self._mixers[key] = Mixer(self, "mix()", setup)
        if self._mixers[key].topology is not self.graph:
            self._mixers[key].regraph(self.graph)
        mixer, rows = self._mixers[key], x.detach().contiguous().view(len(self.workers), -1)
        with mixer.round():
            mixer.mix(Streams(values=[rows]), gossip, in_place=True)
        if not x.is_contiguous():
            x.detach().copy_(rows.view(x.shape))
        return x


class SoloBackend(GossipBackend):
    """A script that runs without a launcher: one worker, whose parameters keep their shapes."""

    def __init__(self) -> None:
        super().__init__(Topology.one_peer(1), rank=0, world_size=1, stacked=False)

    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        if sends or receives:
            raise ValueError("this process has no other ranks; launch it with torchrun")


class InProcessBackend(GossipBackend):
    """Simulates all workers in this process. Every parameter has a leading worker dimension.

    Args:
        faults: workers that leave and return, links that lose messages, or a sample of the workers in each round.

    >>> backend = InProcessBackend(Topology.complete(2))
    >>> backend.mix(torch.tensor([0.0, 4.0]))
    tensor([2., 2.])
    """

    def __init__(self, topology: Topology, faults: Faults | None = None) -> None:
        super().__init__(topology, rank=0, world_size=1, stacked=True)
        if faults is not None:
            subgraph.require_undirected(topology)
            self.schedule = FaultSchedule(faults, topology.n)

    def mean(self, rows: Tensor, *, round: int | None = None) -> Tensor:
        return super().mean(rows if len(self.alive) == self.topology.n else rows[self.alive], round=round)

    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        if sends or receives:
            raise ValueError("an InProcessBackend has no other ranks; use a DistributedBackend")
