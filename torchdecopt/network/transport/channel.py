"""Which rank hosts which of a topology's workers."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from torchdecopt.network.topology import Topology
from torchdecopt.network.transport.communicator import Communicator
from torchdecopt.network.transport.interface import Transport


class Channel(Communicator):
    """A communicator whose ranks each host a block of workers. It is all of a backend that gossip is built on.

    Attributes:
        worker_blocks: for each rank, its first worker and the one after its last.
        alive, graph: the workers that take part now, and the topology among them.
    """

    def __init__(
        self, topology: Topology, rank: int, world_size: int, stacked: bool, transport: Transport | None = None
    ) -> None:
        if not isinstance(topology, Topology):
            raise TypeError(f"expected a Topology, such as Topology.ring(n), got {type(topology).__name__}")
        if topology.n < world_size:
            raise ValueError(f"{topology.n} workers cannot occupy {world_size} ranks; use more workers or fewer ranks")
        super().__init__(rank, world_size, transport)
        self.topology = topology
        self.stacked = stacked
        share, extra = divmod(topology.n, world_size)
        self.worker_blocks = list(pairwise(r * share + min(r, extra) for r in range(world_size + 1)))
        self.workers: list[int] = list(range(*self.worker_blocks[rank]))
        self.alive, self.graph = list(range(topology.n)), topology
        self.exchanges = 0
        self.bytes_sent = 0.0

    def agree_on_graph(self, setup: Mapping[str, Any]) -> None:
        """Collective: :meth:`agree` on the topology as well as ``setup``, before the first gossip."""
        self.agree({"topology": repr(self.topology), **setup})
        if self.world_size > 1:
            self.adjacent_ranks = self.ranks_next_to(self.topology)

    def ranks_next_to(self, graph: Topology) -> list[int]:
        """The other ranks that host a neighbour of this one's workers."""
        hosted, starts = slice(*self.worker_blocks[self.rank]), [start for start, _ in self.worker_blocks]
        hosts = np.searchsorted(starts, (graph.links + graph.links.T).tocsr()[hosted].indices, side="right") - 1
        return sorted(set(hosts.tolist()) - {self.rank})

    def mean(self, rows: Tensor, *, round: int | None = None) -> Tensor:
        """Collective: the mean over all living workers of a tensor with one row per hosted worker."""
        return self.mean_over(len(self.alive), rows, round)
