"""The transport interface, and the backend that hosts every worker in one process."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdecopt import _checks
from torchdecopt.errors import MismatchError
from torchdecopt.network.topology import Topology

if TYPE_CHECKING:
    from torchdecopt.network.channel import Channel
    from torchdecopt.network.gossip import Gossip

CONTROL_TAG = 0x7D0000  # far from the small tags of users' own messages


class GossipBackend(ABC):
    """Hosts a contiguous block of a topology's workers, and moves tensors between ranks.

    A new transport implements :meth:`transfer`; gossip and the collectives are built on it.

    Attributes:
        workers: the numbers of the hosted workers.
        stacked: whether parameters carry a leading dimension with one row per hosted worker.
        exchanges: sequential message steps so far, over all users of this backend.
        bytes_sent: bytes sent to neighbours, as a mean per worker, wherever those neighbours are hosted.
    """

    def __init__(self, topology: Topology, rank: int, world_size: int, stacked: bool) -> None:
        if not isinstance(topology, Topology):
            raise TypeError(f"expected a Topology, such as Topology.ring(n), got {type(topology).__name__}")
        if topology.n < world_size:
            raise ValueError(f"{topology.n} workers cannot occupy {world_size} ranks; use more workers or fewer ranks")
        self.topology = topology
        self.rank = rank
        self.world_size = world_size
        self.stacked = stacked
        share, extra = divmod(topology.n, world_size)
        self._blocks = list(pairwise(r * share + min(r, extra) for r in range(world_size + 1)))
        self.workers: list[int] = list(range(*self._blocks[rank]))
        self.exchanges = 0
        self.bytes_sent = 0.0
        self._control_device = torch.device("cpu")
        self._channels: dict[tuple[object, ...], Channel] = {}

    @abstractmethod
    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        """Send and receive one contiguous tensor per named rank, and return when all are done.

        Raises:
            GossipError: naming the rank and the ``round``, if a message does not get through.
        """

    def mix(self, x: Tensor, gossip: "Gossip | None" = None) -> Tensor:
        """Gossip ``x`` in place and return it. The default is one plain exchange, ``x ← W x``.

        With ``stacked``, ``x`` has one row per hosted worker. The first call with a given shape, dtype and
        operator checks that all ranks agree on them.
        """
        from torchdecopt.network.channel import Channel
        from torchdecopt.network.gossip import PlainGossip

        gossip = gossip or PlainGossip()
        shape = tuple(x.shape[self.stacked :])
        if not x.is_floating_point() or (self.stacked and x.shape[:1] != (len(self.workers),)):
            raise ValueError(
                f"mix needs a floating-point tensor with a row for each of the {len(self.workers)} "
                f"hosted workers, got {x.dtype} of shape {tuple(x.shape)}"
            )
        key = (shape, x.dtype, gossip)
        if key not in self._channels:
            setup = {"shape": str(shape), "dtype": str(x.dtype), "gossip": repr(gossip)}
            self._channels[key] = Channel(self, setup)
        channel, rows = self._channels[key], x.detach().contiguous().view(len(self.workers), -1)
        channel.mix([rows], gossip)
        channel.rounds += 1
        if not x.is_contiguous():
            x.detach().copy_(rows.view(x.shape))
        return x

    def gather(self, value: Any, *, round: int | None = None, tag: int = CONTROL_TAG) -> list[Any]:
        """Collective: every rank's JSON-compatible ``value``, in rank order, on every rank."""
        parent, children = self._tree()
        values = [json.loads(json.dumps(value))]
        for child in children:
            values += self._receive_json(child, tag, round)
        if parent is not None:
            self._send_json(values, parent, tag, round)
            values = self._receive_json(parent, tag, round)
        for child in reversed(children):
            self._send_json(values, child, tag, round)
        return values

    def agree(self, setup: Mapping[str, Any], *, round: int | None = None, tag: int = CONTROL_TAG) -> None:
        """Collective: raise a ``MismatchError`` on every rank unless all pass the same settings."""
        first, *others = self.gather({"setup": dict(setup)}, round=round, tag=tag)
        for rank, other in enumerate(others, 1):
            if not all(isinstance(entry, dict) and "setup" in entry for entry in (first, other)):
                raise MismatchError(f"ranks 0 and {rank} are in different collectives; keep them in step")
            if found := _checks.difference(first["setup"], other["setup"]):
                raise MismatchError(
                    f"the ranks disagree on {found[0]}: rank 0 has {found[1]}, rank {rank} has {found[2]}; "
                    "set up every rank alike"
                )

    def mean(self, rows: Tensor, *, round: int | None = None) -> Tensor:
        """Collective: the mean over all workers of a tensor with one row per hosted worker."""
        total = rows.detach().sum(0, dtype=torch.float32 if rows.is_mps else torch.float64).contiguous()
        self._same_layout("mean", total, round)
        parent, children = self._tree()
        for child in children:
            part = torch.empty_like(total)
            self.transfer({}, {child: part}, CONTROL_TAG, round)
            total += part
        if parent is not None:
            self.transfer({parent: total}, {}, CONTROL_TAG, round)
        return self._spread((total / self.topology.n).to(rows.dtype), round)

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Collective: a copy of rank 0's tensor."""
        self._same_layout("broadcast", tensor, None)
        return self._spread(tensor.detach().clone(memory_format=torch.contiguous_format), None)

    def _new_tag(self) -> int:
        """Collective: a tag that, like the one after it, no other channel on this transport uses."""
        return CONTROL_TAG + 1

    def _same_layout(self, operation: str, tensor: Tensor, round: int | None) -> None:
        if self.world_size > 1:
            setup = {"the collective": operation, "shape": str(tensor.shape), "dtype": str(tensor.dtype)}
            self.agree(setup, round=round)

    def _spread(self, tensor: Tensor, round: int | None) -> Tensor:
        parent, children = self._tree()
        if parent is not None:
            self.transfer({}, {parent: tensor}, CONTROL_TAG, round)
        if children:
            self.transfer(dict.fromkeys(children, tensor), {}, CONTROL_TAG, round)
        return tensor

    def _tree(self) -> tuple[int | None, list[int]]:
        """This rank's place in a binomial tree.

        Collectives run on send/recv so that they honour the timeout and can name the peer that failed.
        """
        span = self.rank & -self.rank or self.world_size
        children = [self.rank + (1 << bit) for bit in range((span - 1).bit_length())]
        return (self.rank - span if self.rank else None), [c for c in children if c < self.world_size]

    def _send_json(self, value: Any, peer: int, tag: int, round: int | None) -> None:
        data = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        for part in (torch.tensor([len(data)]), data):
            self.transfer({peer: part.to(self._control_device)}, {}, tag, round)

    def _receive_json(self, peer: int, tag: int, round: int | None) -> Any:
        size = torch.zeros(1, dtype=torch.int64, device=self._control_device)
        self.transfer({}, {peer: size}, tag, round)
        data = torch.empty(int(size), dtype=torch.uint8, device=self._control_device)
        self.transfer({}, {peer: data}, tag, round)
        return json.loads(data.cpu().numpy().tobytes())


class InProcessBackend(GossipBackend):
    """Simulates all workers in this process. Every parameter has a leading worker dimension.

    >>> backend = InProcessBackend(Topology.complete(2))
    >>> backend.mix(torch.tensor([0.0, 4.0]))
    tensor([2., 2.])
    """

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology, rank=0, world_size=1, stacked=True)

    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        if sends or receives:
            raise ValueError("an InProcessBackend has no other ranks; use a DistributedBackend")
