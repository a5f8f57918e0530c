"""The network as a rule sees it during one round."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.buffers import Buffers
from torchdecopt.errors import NonFiniteError
from torchdecopt.network.gossip import Gossip, TreeAverage
from torchdecopt.network.mixer import Mixer, Streams
from torchdecopt.network.poll import Polls

_ROUNDINGS = 64  # a buffer that weighing and gossip moved by no more than this many was at consensus


class Fault(NamedTuple):
    """A NaN or Inf that was recorded rather than raised, and the exchanges before it."""

    error: NonFiniteError
    exchanges: int


class Link:
    """Gossips for a rule. The results are new tensors, and nothing that is not finite leaves unnoticed.

    The polls piggyback on every message, and the module's buffers on the round's first.

    Args:
        raises: whether a NaN or Inf raises a ``NonFiniteError``, or is only noted in ``fault``.
        presence: ``[workers, 1]``, 1 for the workers that have data and 0 for the others. If it is given,
            every gossip is replaced by the exact average over the former.
    """

    def __init__(
        self, mixer: Mixer, polls: Polls, buffers: Buffers, raises: bool, presence: Tensor | None = None
    ) -> None:
        self.polls = polls
        self.fault: Fault | None = None
        self._mixer, self._buffers, self._raises, self._presence = mixer, buffers, raises, presence
        self._messages = 0

    def mix(self, gossip: Gossip, *values: Tensor, changes: Sequence[Tensor] = ()) -> list[Tensor]:
        """In one message: ``mix(a)`` for each of ``values``, and then ``mix(a) − a`` for each of ``changes``.

        A change sums to zero over the workers to its own precision, so corrections built from it do not drift.
        """
        if self._presence is None:
            mixed = self._send(gossip, values, changes)
            return [*mixed.values, *mixed.changes]
        mixed = self._send(TreeAverage(), values, changes, self._presence)
        *totals, share = mixed.values
        anyone = share > 0
        means = [torch.where(anyone, total / share, a) for total, a in zip(totals, values, strict=True)]
        # What all the workers held is shared among those present, so the changes still sum to zero.
        parts = zip(mixed.changes, changes, strict=True)
        return [*means, *(torch.where(anyone, (a + move) * (self._presence / share) - a, 0) for move, a in parts)]

    def change(self, gossip: Gossip, a: Tensor) -> Tensor:
        """``mix(a) − a``."""
        return self.mix(gossip, changes=[a])[0]

    def push(self, gossip: Gossip, a: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Push-sum: ``mix(mass · a) / mix(mass)``, and ``mix(mass)``."""
        total, mass = self._send(gossip, [a], (), mass).values
        return total / mass, mass

    def flood(self, values: Tensor) -> list[float]:
        """The maximum of each column over all workers, at once, for a diameter of small exchanges."""
        return self._mixer.flood(values)

    def mean(self, rows: Tensor) -> Tensor:
        """The exact mean over all workers, by a collective that is not counted."""
        return self._mixer.backend.mean(rows, round=self._mixer.tally.rounds + 1)

    def require_finite(self, *tensors: Tensor) -> None:
        """Name the worker whose rows hold a NaN or an Inf, before they can spread."""
        finite = torch.stack([tensor.sum(1) for tensor in tensors]).isfinite().all(0)
        if not finite.all():
            self._report(int(finite.int().argmin()))

    def _send(
        self, gossip: Gossip, values: Sequence[Tensor], changes: Sequence[Tensor], mass: Tensor | None = None
    ) -> Streams:
        """With a ``mass``, the values travel multiplied by it, and it follows as the last of them."""
        self.require_finite(*values, *changes)
        first, self._messages = not self._messages, self._messages + 1
        own = self._buffers.read([*values, *changes][0]) if first else None
        if own is not None and own.isnan().any():
            self._report(*self._buffers.first_nan())
        statistics = [] if own is None else [own if mass is None else own * mass]
        if mass is not None:
            values = [*(a * mass for a in values), mass]
        mixed = self._mixer.start(Streams(values, changes, statistics, self.polls.piggyback()), gossip).wait()
        # A time-varying graph's diameter counts rounds, since a round keeps to one graph.
        self.polls.arrived(mixed.maxima, self._mixer.hops(gossip) if self._mixer.topology.period == 1 else int(first))
        if own is not None:
            new = mixed.statistics[0]
            if mass is not None:
                new = new / mixed.values[-1]
                new = torch.where((new - own).abs() > _ROUNDINGS * torch.finfo(own.dtype).eps * own.abs(), new, own)
            self._buffers.write(torch.where(new.isfinite(), new, own))  # an infinite mask stays as it is
        return mixed

    def _report(self, row: int, buffer: str | None = None) -> None:
        tally = self._mixer.tally
        error = NonFiniteError(self._mixer.backend.workers[row], tally.rounds + 1, buffer)
        if self._raises:
            raise error
        self.fault = self.fault or Fault(error, tally.exchanges)
