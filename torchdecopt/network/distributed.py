"""The backend on ``torch.distributed`` send/recv."""

import re
import time
import zlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from torchdecopt import checks
from torchdecopt.errors import GossipError
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport import courier, devices
from torchdecopt.network.transport.channel import LABEL_TAG, PAYLOAD_TAG, STATEMENT_TAG, broken_off
from torchdecopt.network.transport.label import DIGEST_BYTES, Label, as_bytes, as_tensor, out_of_step

_PAYLOAD_TAGS = 1 << 30
_ROLL_CALL_SECONDS = 10.0  # how long ranks that are out of step wait to hear what the rest were doing


class _Posted(NamedTuple):
    """A send or receive under way, or a batch of them that ends as one."""

    peers: Sequence[int]
    work: dist.Work


class _Greeting(NamedTuple):
    """Labels under way, and the tensors in which the peers' arrive."""

    label: Label
    digest: bytes
    inbox: dict[int, Tensor]
    posted: list[_Posted]


@dataclass
class _Health:
    """Shared by all backends on one process group, since their labels travel under one tag."""

    failure: GossipError | None = None
    connected: set[str] = field(default_factory=set)  # the types of device that have had their first message
    abandoned: list[_Posted] = field(default_factory=list)  # gloo may still write to their tensors


_health: "WeakKeyDictionary[dist.ProcessGroup, _Health]" = WeakKeyDictionary()


class GroupBackend(GossipBackend):
    """Labelled messages on one process group.

    Args:
        global_ranks: what to call the group's ranks in errors.
        carriers: the group's library for each type of device.
    """

    group: "dist.ProcessGroup | None" = None

    def __init__(
        self,
        topology: Topology,
        rank: int,
        process_group: Any,
        global_ranks: list[int],
        carriers: dict[str, str],
        timeout: float,
    ) -> None:
        super().__init__(topology, rank, len(global_ranks), stacked=getattr(topology, "n", 0) > len(global_ranks))
        self.timeout, self.wire_bytes, self.global_ranks = timeout, 0, global_ranks
        self._carriers, self._gloo = carriers, carriers.get("cpu") == "gloo"
        if "cpu" not in carriers:
            devices.select_device(required=True)
            kind = next(iter(carriers))
            self.control_device = torch.device(kind, torch.get_device_module(kind).current_device())
        self._staging: dict[tuple[bool, int], Tensor] = {}
        self._health = _health.setdefault(process_group, _Health())
        self._greeting: _Greeting | None = None

    @abstractmethod
    def post(self, tensor: Tensor, peer: int, tag: int, outgoing: bool) -> dist.Work:
        """Start one send or receive."""

    def connect(self, device: torch.device) -> None:
        """NCCL needs all of a group's ranks in its first operation, and an exchange may leave some out."""
        if self.world_size > 1 and device.type not in self._health.connected:
            if self._batched(device):
                courier.drain()
                dist.all_reduce(torch.zeros(1, device=device), group=self.group)
            self._health.connected.add(device.type)

    def deliver_labelled(
        self, label: Label, peers: Sequence[int], sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]
    ) -> None:
        """Under gloo the labels travel at the same time as the payload, so that they cost no latency.

        The payload's tag depends on its content. One of another length, on which gloo would abort the
        process, therefore never meets this rank's receive. NCCL ignores tags, so its payload waits for the labels.
        """
        if not self._gloo or not peers:
            return super().deliver_labelled(label, peers, sends, receives)
        courier.drain()
        self._require_health()
        digest, tag = label.digest(), PAYLOAD_TAG + zlib.crc32(label.content.encode()) % _PAYLOAD_TAGS
        self._greeting = greeting = _Greeting(label, digest, {}, [])
        try:
            self._post_bytes(digest, peers, LABEL_TAG, greeting.inbox, greeting.posted)
            self.transfer(sends, receives, tag, label.round)
            self._hear(time.monotonic() + self.timeout)  # in case a subclass carries the payload by itself
        except BaseException as error:
            self._health.failure = broken_off(self.global_ranks[self.rank], label, error)
            self._health.abandoned += greeting.posted
            raise
        finally:
            self._greeting = None

    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        self._require_health()
        inbox = {peer: self._staged(tensor, peer, False) for peer, tensor in receives.items()}
        outbox = {peer: self._staged(tensor, peer, True) for peer, tensor in sends.items()}
        calls: list[tuple[Any, int, Tensor]] = [(dist.irecv, *item) for item in inbox.items()]
        calls += [(dist.isend, *item) for item in outbox.items()]
        deadline, posted = time.monotonic() + self.timeout, []
        batch = [(call, peer, tensor) for call, peer, tensor in calls if self._batched(tensor.device)]
        if batch:
            self._hear(deadline)
        try:
            for call, peer, tensor in calls:
                if not self._batched(tensor.device):
                    posted.append(_Posted([peer], self.post(tensor, peer, tag, outgoing=call is dist.isend)))
        except RuntimeError as error:
            self._health.abandoned += posted
            raise self._lost(error, [peer], round) from error
        if batch:  # NCCL deadlocks on a ring unless the operations are posted together
            peers = sorted({peer for _, peer, _ in batch})
            operations = [
                dist.P2POp(call, tensor, self.global_ranks[peer], self.group, tag) for call, peer, tensor in batch
            ]
            try:
                posted += [_Posted(peers, work) for work in dist.batch_isend_irecv(operations)]
            except RuntimeError as error:
                raise self._lost(error, peers, round) from error
        try:
            self._hear(deadline)
            self._await(posted, deadline, round)
        except BaseException:
            self._health.abandoned += posted
            raise
        for peer, tensor in receives.items():
            if inbox[peer] is not tensor:
                tensor.copy_(inbox[peer])
        self.wire_bytes += sum(tensor.nbytes for tensor in sends.values())

    def _require_health(self) -> None:
        if (failure := self._health.failure) is not None:
            raise type(failure)(str(failure), failure.peer, failure.round)

    def _post_bytes(
        self, data: bytes, peers: Sequence[int], tag: int, inbox: dict[int, Tensor], posted: list[_Posted]
    ) -> None:
        """Start to trade ``data`` for as many bytes from each peer."""
        outgoing = as_tensor(data)
        for peer in peers:
            inbox[peer] = torch.zeros_like(outgoing)
            try:
                posted.append(_Posted([peer], self.post(inbox[peer], peer, tag, outgoing=False)))
                posted.append(_Posted([peer], self.post(outgoing, peer, tag, outgoing=True)))
            except RuntimeError as error:
                raise self._lost(error, [peer], self._greeting.label.round if self._greeting else None) from error

    def _await(self, posted: Sequence[_Posted], deadline: float, round: int | None) -> None:
        for peers, work in posted:
            try:
                work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
            except RuntimeError as error:
                raise self._lost(error, peers, round) from error

    def _hear(self, deadline: float) -> None:
        """Wait for the labels that are under way, if any, and compare them."""
        if (greeting := self._greeting) is None:
            return
        while greeting.posted:
            (peer,) = greeting.posted[0].peers
            self._await(greeting.posted[:2], deadline, greeting.label.round)
            del greeting.posted[:2]
            if as_bytes(greeting.inbox[peer]) != greeting.digest:
                self._health.failure = failure = self._roll_call(greeting.label, peer)
                raise failure

    def _roll_call(self, label: Label, stranger: int) -> GossipError:
        """Tell all ranks what this one was doing, and hear the same of them.

        Each gets a label that matches none, so that its next message to this rank brings it here too.
        """
        others = sorted(set(range(self.world_size)) - {self.rank}, key=lambda peer: peer != stranger)
        inbox: dict[int, Tensor] = {}
        posted: list[_Posted] = []
        for peer in others:
            with suppress(GossipError):
                self._post_bytes(bytes(DIGEST_BYTES), [peer], LABEL_TAG, {}, self._health.abandoned)
                self._post_bytes(label.statement(), [peer], STATEMENT_TAG, inbox, posted)
        self._health.abandoned += posted
        deadline = time.monotonic() + min(self.timeout, _ROLL_CALL_SECONDS)
        for one in posted:
            with suppress(GossipError):
                self._await([one], deadline, label.round)
        statements = {self.global_ranks[peer]: as_bytes(tensor) for peer, tensor in inbox.items()}
        return out_of_step(self.global_ranks[self.rank], label, statements, self.global_ranks[stranger])

    def _staged(self, tensor: Tensor, peer: int, outgoing: bool) -> Tensor:
        if not self._needs_staging(tensor):
            return tensor
        key = (outgoing, peer)
        if key not in self._staging or len(self._staging[key]) < tensor.nbytes:
            with torch.inference_mode(False):
                self._staging[key] = torch.empty(tensor.nbytes, dtype=torch.uint8, device=self.control_device)
        host = self._staging[key][: tensor.nbytes].view(tensor.dtype).view(tensor.shape)
        return host.copy_(tensor) if outgoing else host

    def _needs_staging(self, tensor: Tensor) -> bool:
        return not self._batched(tensor.device) and tensor.device.type != self.control_device.type

    def _batched(self, device: torch.device) -> bool:
        """Whether a library other than gloo carries the tensors of ``device``."""
        return self._carriers.get(device.type, "gloo") != "gloo"

    def _lost(self, error: RuntimeError, peers: Sequence[int], round: int | None) -> GossipError:
        """Record and return the failure of a message to or from one of ``peers``."""
        text, ranks = " ".join(str(error).split()), [self.global_ranks[peer] for peer in peers]
        cause = "the connection closed" if re.search("closed|reset|broken pipe", text, re.IGNORECASE) else "it failed"
        if re.search("timed out|timeout", text, re.IGNORECASE):
            cause = f"no answer within {self.timeout:g} s"
        label = self._greeting.label if self._greeting else None
        if label is not None and not label.step:
            when, fault = f"in {label}", "has not called it, or has died or frozen"
            remedy = "use the same collectives on all ranks"
        else:
            when = "outside a round" if round is None else f"in round {round}"
            fault = "has died, frozen or taken a different number of steps"
            remedy = "use optimizer.join() for loaders of unequal length"
        self._health.failure = failure = GossipError(
            f"rank {self.global_ranks[self.rank]} was waiting on rank {' or '.join(map(str, ranks))} {when}: {cause}. "
            f"That rank, or one it waits on, {fault}. Restart from the last checkpoint; {remedy}, or a longer timeout "
            f"for slow ranks. torch says: {text}",
            ranks[0] if len(ranks) == 1 else None,
            round,
        )
        return failure


class DistributedBackend(GroupBackend):
    """Hosts one worker per rank or, when the topology has more workers than ranks, a block per rank.

    An exchange is one flat message to and from each neighbouring rank. It takes the group's library for the
    tensor's device; where that is gloo, it is staged through the CPU. A peer that is silent for ``timeout``
    seconds, gone or out of step raises a :class:`GossipError`, and so does every later use of the group.

    Args:
        topology: the same on every rank of the group.
        group: a process group; the default group if omitted.
        timeout: the longest wait for one exchange, in seconds. It must cover the slowest rank's local work.

    Attributes:
        wire_bytes: all that this rank has handed to :meth:`transfer`, collectives included. Under gloo, the
            16-byte label of each message travels beside it, and like TCP's own headers is not counted.
    """

    def __init__(
        self, topology: Topology, group: "dist.ProcessGroup | None" = None, timeout: float | timedelta = 300.0
    ) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise RuntimeError(
                "torch.distributed is not initialised: call torchdecopt.init_process_group(), "
                "or simulate with an InProcessBackend"
            )
        rank, own = dist.get_rank(group), group or dist.group.WORLD
        if rank < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group; build the backend on members only")
        seconds = checks.seconds("timeout", timeout)
        super().__init__(topology, rank, own, dist.get_process_group_ranks(own), devices.carriers(group), seconds)
        self.group = group

    def post(self, tensor: Tensor, peer: int, tag: int, outgoing: bool) -> dist.Work:
        if tag not in (LABEL_TAG, STATEMENT_TAG):
            work = (dist.isend if outgoing else dist.irecv)(tensor, self.global_ranks[peer], self.group, tag)
            assert work is not None
            return work
        group: Any = self.group or dist.group.WORLD  # labels skip torch's checks, which cost more than they do
        return (group.send if outgoing else group.recv)([tensor], peer, tag)

    def __deepcopy__(self, memo: dict[int, Any]) -> "DistributedBackend":
        return self  # a process group cannot be copied
