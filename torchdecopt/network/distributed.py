"""The backend on ``torch.distributed`` send/recv."""

import re
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchdecopt import _checks
from torchdecopt.errors import GossipError
from torchdecopt.network.backend import CONTROL_TAG, GossipBackend
from torchdecopt.network.topology import Topology


class DistributedBackend(GossipBackend):
    """Hosts one worker per rank or, when the topology has more workers than ranks, a block per rank.

    An exchange is one flat message to and from each neighbouring rank. Under gloo, tensors on other
    devices are staged through the CPU. A peer that is silent for ``timeout`` seconds, or gone, raises a
    :class:`GossipError`, and so does every later use.

    Args:
        topology: the same on every rank of the group.
        group: a process group; the default group if omitted.
        timeout: the longest wait for one exchange, in seconds. It must cover the slowest rank's local work.

    Attributes:
        wire_bytes: all that this rank has handed to the network, collectives included.
    """

    _tags_used = 0  # in this process, so that two backends on one group never share a tag

    def __init__(
        self, topology: Topology, group: "dist.ProcessGroup | None" = None, timeout: float | timedelta = 300.0
    ) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise RuntimeError(
                "torch.distributed is not initialised: call torchdecopt.init_process_group() under "
                "torchrun, or simulate with an InProcessBackend"
            )
        rank = dist.get_rank(group)
        if rank < 0:
            raise ValueError(f"rank {dist.get_rank()} is not in the group; build the backend on members only")
        size = dist.get_world_size(group)
        super().__init__(topology, rank, size, stacked=getattr(topology, "n", 0) > size)
        self.group = group
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        self.timeout = _checks.number("timeout", seconds)
        self.wire_bytes = 0
        self._ranks = dist.get_process_group_ranks(group or dist.group.WORLD)
        self._gloo = "gloo" in dist.get_backend_config(group)
        if "nccl" in dist.get_backend_config(group) and not self._gloo:
            self._control_device = torch.device("cuda", torch.cuda.current_device())
        self._staging: dict[tuple[bool, int, int], Tensor] = {}
        self._failure: GossipError | None = None

    def transfer(
        self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor], tag: int, round: int | None
    ) -> None:
        if self._failure is not None:
            raise GossipError(str(self._failure), self._failure.peer, self._failure.round)
        if not sends and not receives:
            return
        inbox = {peer: self._staged(tensor, peer, tag, False) for peer, tensor in receives.items()}
        outbox = {peer: self._staged(tensor, peer, tag, True) for peer, tensor in sends.items()}
        calls: list[tuple[Any, int, Tensor]] = [(dist.irecv, *item) for item in inbox.items()]
        calls += [(dist.isend, *item) for item in outbox.items()]
        deadline, peer, works = time.monotonic() + self.timeout, calls[0][1], []
        try:
            if self._gloo:
                for call, peer, tensor in calls:
                    works.append(call(tensor, self._ranks[peer], self.group, tag))
            else:  # NCCL deadlocks on a ring unless the operations are posted together
                batch = [dist.P2POp(call, t, self._ranks[p], self.group, tag) for call, p, t in calls]
                works = dist.batch_isend_irecv(batch)
            for work, call in zip(works, calls, strict=False):
                peer = call[1]
                work.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
        except RuntimeError as error:
            self._failure = self._explain(error, self._ranks[peer], round)
            raise self._failure from error
        for peer, tensor in receives.items():
            if inbox[peer] is not tensor:
                tensor.copy_(inbox[peer])
        self.wire_bytes += sum(tensor.nbytes for tensor in sends.values())

    def _staged(self, tensor: Tensor, peer: int, tag: int, outgoing: bool) -> Tensor:
        if not self._needs_staging(tensor):
            return tensor
        key = (outgoing, peer, tag)
        if key not in self._staging or len(self._staging[key]) < tensor.nbytes:
            self._staging[key] = torch.empty(tensor.nbytes, dtype=torch.uint8, device="cpu")
        host = self._staging[key][: tensor.nbytes].view(tensor.dtype).view(tensor.shape)
        return host.copy_(tensor) if outgoing else host

    def _needs_staging(self, tensor: Tensor) -> bool:
        return self._gloo and not tensor.is_cpu

    def _explain(self, error: RuntimeError, peer: int, round: int | None) -> GossipError:
        silent = re.search("timed out|timeout", str(error), re.IGNORECASE)
        cause = f"no answer within {self.timeout:g} s" if silent else "the connection closed"
        when = "outside a round" if round is None else f"in round {round}"
        return GossipError(
            f"rank {dist.get_rank()} was waiting on rank {peer} {when}: {cause}. That rank, or one it waits "
            "on, has died, frozen or taken a different number of steps. Restart from the last checkpoint; "
            "use optimizer.join() for loaders of unequal length, or a longer timeout for slow ranks",
            peer,
            round,
        )

    def _new_tag(self) -> int:
        DistributedBackend._tags_used = max(self.gather(DistributedBackend._tags_used)) + 2
        return CONTROL_TAG + DistributedBackend._tags_used

    def __deepcopy__(self, memo: dict[int, Any]) -> "DistributedBackend":
        return self  # a process group cannot be copied
