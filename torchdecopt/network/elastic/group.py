"""The gloo group of one view."""

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchdecopt.network.distributed import GroupBackend
from torchdecopt.network.elastic.addresses import Address
from torchdecopt.network.elastic.agreement import View
from torchdecopt.network.elastic.waiter import Waiter
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport.channel import CONTROL_TAG
from torchdecopt.network.transport.label import Label, as_bytes, as_tensor

_UNANSWERED_TAG = CONTROL_TAG - 1


class _Send(NamedTuple):
    """A send whose wait ends with its group."""

    work: dist.Work
    waiter: Waiter

    def wait(self, timeout: timedelta) -> None:
        if not self.waiter.call(partial(self.work.wait, timeout)):
            raise RuntimeError("the connection closed during a send")


class Group(GroupBackend):
    """Building one waits for all members, for at most ``seconds``.

    Args:
        rank: this process's, in the job.
        host: the address to listen on.
        meeting: the store through which the members learn each other's ports.
        timeout: the longest wait for a message. Others end it sooner, by :meth:`abort`.
    """

    def __init__(self, view: View, rank: int, host: str, meeting: Address, seconds: float, timeout: float) -> None:
        own, size, limit = view.ranks.index(rank), len(view.ranks), timedelta(seconds=seconds)
        gloo: Any = dist.ProcessGroupGloo
        options = gloo._Options()
        options._devices = [gloo.create_device(hostname=host)]
        options._timeout, options._threads = limit, 1
        store = dist.PrefixStore(view.name, dist.TCPStore(*meeting, is_master=False, timeout=limit))
        self._gloo_group = gloo(store, own, size, options)
        super().__init__(Topology.path(size), own, self._gloo_group, view.ranks, {"cpu": "gloo"}, timeout)
        self.index = {rank: k for k, rank in enumerate(view.ranks)}
        self._waiter = Waiter()

    def post(self, tensor: Tensor, peer: int, tag: int, outgoing: bool) -> Any:
        if outgoing:
            return _Send(self._gloo_group.send([tensor], peer, tag), self._waiter)
        return self._gloo_group.recv([tensor], peer, tag)

    def abort(self) -> None:
        """From any thread: close all connections, which ends every wait on this rank and on its peers.

        gloo has no call for that, but does it when a receive times out.
        """
        self._waiter.hopeless = True
        for peer in set(range(self.world_size)) - {self.rank}:
            with suppress(RuntimeError):
                self.post(torch.zeros(1), peer, _UNANSWERED_TAG, outgoing=False).wait(timedelta(milliseconds=1))

    def hand_over(self, parcels: Mapping[int, Any], senders: Sequence[int]) -> list[Any]:
        """Send tensors and plain values to some ranks of the job, and return what the ``senders`` have sent."""
        label, packed = Label("a change of membership", "a length"), {}
        for rank, parcel in parcels.items():
            torch.save(parcel, file := io.BytesIO())
            packed[self.index[rank]] = as_tensor(file.getvalue())
        lengths = {self.index[rank]: torch.zeros(1, dtype=torch.int64) for rank in senders}
        own = {peer: torch.tensor([len(data)]) for peer, data in packed.items()}
        self.deliver_labelled(label, sorted({*own, *lengths}), own, lengths)
        inbox = {peer: torch.empty(int(length), dtype=torch.uint8) for peer, length in lengths.items()}
        self.transfer(packed, inbox, CONTROL_TAG, None)
        return [torch.load(io.BytesIO(as_bytes(data)), "cpu", weights_only=True) for data in inbox.values()]
