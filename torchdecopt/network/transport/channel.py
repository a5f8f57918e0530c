"""Messages between ranks: labelled deliveries and collectives, all built on one ``transfer``."""

import io
import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.errors import GossipError, MismatchError
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport import courier
from torchdecopt.network.transport.label import Label, as_bytes, as_tensor, out_of_step

CONTROL_TAG = 0x7D0000  # far from the small tags of users' own messages
LABEL_TAG, STATEMENT_TAG, PAYLOAD_TAG = range(CONTROL_TAG + 1, CONTROL_TAG + 4)


class Channel(ABC):
    """The part of a ``GossipBackend`` that knows of ranks and messages, and nothing of gossip.

    Attributes:
        worker_blocks: for each rank, its first worker and the one after its last.
        alive, graph: the workers that take part now, and the topology among them.
        adjacent_ranks: those that host a neighbour; known once the ranks have compared their topologies.
        collective: the name of the collectives being made, if they have one.
        control_device: where the tensors of labels and of JSON live.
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
        self.worker_blocks = list(pairwise(r * share + min(r, extra) for r in range(world_size + 1)))
        self.workers: list[int] = list(range(*self.worker_blocks[rank]))
        self.alive, self.graph = list(range(topology.n)), topology
        self.exchanges = 0
        self.bytes_sent = 0.0
        self.control_device = torch.device("cpu")
        self.collective: str | None = None
        self.adjacent_ranks: list[int] = []
        self._broken_by: GossipError | None = None

    @abstractmethod
    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        """Send and receive one contiguous tensor per named rank, and return when all are done.

        Raises:
            GossipError: naming the rank and the ``round``, if a message does not get through.
        """

    def connect(self, device: torch.device) -> None:
        """Called on all ranks before tensors on ``device`` travel between any two."""
        return

    def deliver_labelled(
        self, label: Label, peers: Sequence[int], sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]
    ) -> None:
        """A :meth:`transfer` that takes place only if all of ``peers`` have the same ``label``.

        Raises:
            MismatchError: if one has another. Every later delivery is then refused.
        """
        courier.drain()
        if self._broken_by is not None:
            raise self._broken_by
        if peers and (strangers := self._differing(label.digest(), peers, LABEL_TAG, label.round)):
            statements = self._differing(label.statement(), list(strangers), STATEMENT_TAG, label.round)
            self._broken_by = out_of_step(self.rank, label, statements, min(strangers))
            raise self._broken_by
        try:
            self.transfer(sends, receives, PAYLOAD_TAG, label.round)
        except BaseException as error:
            if peers:
                self._broken_by = broken_off(self.rank, label, error)
            raise

    @contextmanager
    def naming_collectives(self, name: str | None) -> Iterator[None]:
        """Label the collectives of this block as ``name``, unless a block around it has named them."""
        outer = self.collective
        self.collective = outer or name
        try:
            yield
        finally:
            self.collective = outer

    def gather(self, value: Any, *, round: int | None = None, tag: int = CONTROL_TAG) -> list[Any]:
        """Collective: every rank's JSON-compatible ``value``, in rank order, on every rank."""
        self.connect(self.control_device)
        parent, children = self._tree()
        values = [json.loads(json.dumps(value))]
        label = Label(self.collective or "gather()", "a length", round)
        if self.adjacent_ranks:  # one that has gone on to a round listens to its neighbours, not to the tree
            self.deliver_labelled(label._replace(content="a greeting"), self.adjacent_ranks, {}, {})
        for child in children:
            values += self._receive_json(child, label, tag)
        if parent is not None:
            self._send_json(values, parent, label, tag)
            values = self._receive_json(parent, label, tag)
        for child in reversed(children):
            self._send_json(values, child, label, tag)
        return values

    def collect(self, value: Any) -> list[Any]:
        """Collective: on rank 0 every rank's ``value``, of tensors and plain values; on the others, their own."""
        file = io.BytesIO()
        if self.rank:
            torch.save(value, file)
        with self.naming_collectives("collect()"):
            sizes = self.gather(file.tell())
        if self.rank:
            self.transfer({0: as_tensor(file.getvalue()).to(self.control_device)}, {}, CONTROL_TAG, None)
            return [value]
        inbox = {
            peer: torch.empty(size, dtype=torch.uint8, device=self.control_device)
            for peer, size in enumerate(sizes)
            if peer
        }
        self.transfer({}, inbox, CONTROL_TAG, None)
        files = (io.BytesIO(as_bytes(inbox.pop(peer))) for peer in range(1, self.world_size))
        return [value, *(torch.load(file, map_location="cpu", weights_only=True) for file in files)]

    def agree(self, setup: Mapping[str, Any], *, round: int | None = None, tag: int = CONTROL_TAG) -> None:
        """Collective: raise a ``MismatchError`` on every rank unless all pass the same settings."""
        with self.naming_collectives("agree()"):
            self.require_alike(dict(enumerate(self.gather(dict(setup), round=round, tag=tag))))

    @staticmethod
    def require_alike(setups: Mapping[int, Mapping[str, Any]]) -> None:
        """Raise a ``MismatchError`` that names the first difference between the ranks' ``setups``."""
        (lowest, first), *others = setups.items()
        for rank, other in others:
            if found := checks.difference(first, other):
                raise MismatchError(
                    f"the ranks disagree on {found[0]}: rank {lowest} has {found[1]}, rank {rank} has {found[2]}; "
                    "set up every rank alike"
                )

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
        total = rows.detach().sum(0, dtype=torch.float32 if rows.is_mps else torch.float64).contiguous()
        self._same_layout("mean()", total, round)
        parent, children = self._tree()
        for child in children:
            part = torch.empty_like(total)
            self.transfer({}, {child: part}, CONTROL_TAG, round)
            total += part
        if parent is not None:
            self.transfer({parent: total}, {}, CONTROL_TAG, round)
        return self._spread((total / len(self.alive)).to(rows.dtype), round)

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Collective: a copy of rank 0's tensor."""
        self._same_layout("broadcast()", tensor, None)
        return self._spread(tensor.detach().clone(memory_format=torch.contiguous_format), None)

    def _differing(self, own: bytes, peers: Sequence[int], tag: int, round: int | None) -> dict[int, bytes]:
        """Trade equally many bytes with each peer; return those that are not the same as ours."""
        outgoing = as_tensor(own).to(self.control_device)
        inbox = {peer: torch.empty_like(outgoing) for peer in peers}
        self.transfer(dict.fromkeys(peers, outgoing), inbox, tag, round)
        return {peer: heard for peer, tensor in inbox.items() if (heard := as_bytes(tensor)) != own}

    def _same_layout(self, operation: str, tensor: Tensor, round: int | None) -> None:
        if self.world_size > 1:
            with self.naming_collectives(operation):
                setup = {"the collective": operation, "shape": str(tensor.shape), "dtype": str(tensor.dtype)}
                self.agree(setup, round=round)
            self.connect(tensor.device)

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

    def _send_json(self, value: Any, peer: int, label: Label, tag: int) -> None:
        data = as_tensor(json.dumps(value).encode()).to(self.control_device)
        self.deliver_labelled(label, [peer], {peer: torch.tensor([len(data)], device=data.device)}, {})
        self.transfer({peer: data}, {}, tag, label.round)

    def _receive_json(self, peer: int, label: Label, tag: int) -> Any:
        size = torch.zeros(1, dtype=torch.int64, device=self.control_device)
        self.deliver_labelled(label, [peer], {}, {peer: size})
        data = torch.empty(int(size), dtype=torch.uint8, device=self.control_device)
        self.transfer({}, {peer: data}, tag, label.round)
        return json.loads(as_bytes(data))


def broken_off(rank: int, label: Label, cause: BaseException) -> GossipError:
    """Why a transport cannot go on after ``cause`` was raised with a message under way."""
    if isinstance(cause, GossipError):
        return cause
    return GossipError(
        f"{type(cause).__name__} broke off a message of rank {rank} in {label.activity}, so the ranks no longer "
        "know what the others have received. Restart from the last checkpoint",
        round=label.round,
    )
