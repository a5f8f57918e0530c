"""The network as a rule sees it during one round."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.local_solver import Scope
from torchdecopt.engine.params.buffers import Buffers
from torchdecopt.engine.traffic import Traffic
from torchdecopt.errors import NonFiniteError
from torchdecopt.network.gossip import Gossip, TreeAverage
from torchdecopt.network.mixing.mixer import Delivery, Mixer
from torchdecopt.network.mixing.poll import Polls
from torchdecopt.network.mixing.streams import Streams

_ROUNDINGS = 64  # a buffer that weighing and gossip moved by no more than this many was at consensus


class Fault(NamedTuple):
    """A NaN or Inf that was recorded rather than raised, and the exchanges before it."""

    error: NonFiniteError
    exchanges: int


class Link:
    """Gossips for a rule. The results are new tensors, and nothing that is not finite leaves unnoticed.

    The polls piggyback on every message; the module's buffers and any second moments, on the round's first.

    Under overlap, a rule's round runs twice. The first time its one message is only started, and the link
    answers as if the worker were alone. After :meth:`arrive` it answers with the real result.

    Args:
        raises: whether a NaN or Inf raises a ``NonFiniteError``, or is only noted in ``fault``.
        presence: ``[workers, 1]``, 1 for the workers that have data and 0 for the others. If it is given,
            every gossip is replaced by the exact, uncoded average over the former.

    Attributes:
        buffer_moves: under overlap, what the message adds to the buffers, which are in use meanwhile.
    """

    def __init__(
        self,
        mixer: Mixer,
        traffic: Traffic,
        polls: Polls,
        buffers: Buffers,
        scope: Scope,
        raises: bool,
        presence: Tensor | None = None,
    ) -> None:
        self.polls = polls
        self.fault: Fault | None = None
        self.buffer_moves: Tensor | None = None
        self._mixer, self._traffic, self._buffers, self._scope = mixer, traffic, buffers, scope
        self._raises, self._presence, self._round = raises, presence, mixer.tally.rounds + 1
        self._late = traffic.overlap and presence is None
        self._messages = 0
        self._arrival: Callable[[], Streams] | None = None
        self._arrived: Streams | None = None

    @property
    def under_way(self) -> bool:
        """Whether a message has been started, and not awaited."""
        return self._arrival is not None

    def arrive(self) -> Streams:
        """Wait for the message that is under way."""
        arrival, self._arrival = self._arrival, None
        assert arrival is not None
        self._arrived = arrival()
        return self._arrived

    def moves_in_place(self, gossip: Gossip) -> bool:
        """Whether :meth:`start_parameters` can stand for ``mix(x)``."""
        coding = self._traffic.coding(self._scope.layout, gossip)
        trainable = all(slot.param.requires_grad for slot in self._scope.layout.slots)
        return coding is not None and trainable and self._presence is None and self._mixer.pairs_up(gossip, coding)

    def start_parameters(self, gossip: Gossip, lean: tuple[Sequence[Tensor], float] | None) -> None:
        """Start to gossip the parameters, with no copy of them. The values that :meth:`arrive` are their moves."""
        part, coding = self._scope.layout, self._traffic.coding(self._scope.layout, gossip)
        assert coding is not None
        live = [slot.live() for slot in part.slots]
        self._start(
            lambda rest: self._mixer.start_parameters(live, rest, gossip, coding, self._late, self._report, lean)
        )

    def mix(self, gossip: Gossip, *values: Tensor, changes: Sequence[Tensor] = ()) -> list[Tensor]:
        """In one message: ``mix(a)`` for each of ``values``, and then ``mix(a) − a`` for each of ``changes``.

        A change sums to zero over the workers to its own precision, so corrections built from it do not drift.
        """
        if self._presence is None:
            mixed = self._send(gossip, values, changes)
            return [*mixed.values, *mixed.changes]
        mixed = self._send(TreeAverage(), values, changes, self._presence)
        totals, share = mixed.values, mixed.statistics[-1]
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
        mixed = self._send(gossip, [a], (), mass)
        return mixed.values[0] / mixed.statistics[-1], mixed.statistics[-1]

    def flood(self, values: Tensor) -> list[float]:
        """The maximum of each column over all workers, at once, for a diameter of small exchanges."""
        return self._mixer.flood(values)

    def mean(self, rows: Tensor) -> Tensor:
        """The exact mean over all workers, by a collective that is not counted."""
        return self._mixer.backend.mean(rows, round=self._round)

    def require_finite(self, *tensors: Tensor) -> None:
        """Name the worker whose rows hold a NaN or an Inf, before they can spread."""
        finite = torch.stack([tensor.sum(1) for tensor in tensors]).isfinite().all(0)
        if not finite.all():
            self._report(int(finite.int().argmin()))

    def _send(
        self, gossip: Gossip, values: Sequence[Tensor], changes: Sequence[Tensor], mass: Tensor | None = None
    ) -> Streams:
        """With a ``mass``, the values travel multiplied by it, and it follows as the last statistic."""
        if self._late and self._arrived is not None:
            return self._arrived
        self.require_finite(*values, *changes)
        coding = self._traffic.coding(self._scope.layout, gossip) if self._presence is None else None
        weighed = values if mass is None else [a * mass for a in values]

        def start(rest: Streams) -> Delivery:
            streams = rest._replace(values=weighed, changes=changes)
            return self._mixer.start(streams, gossip, coding, background=self._late)

        self._start(start, mass)
        return Streams(values, [torch.zeros_like(a) for a in changes]) if self._late else self.arrive()

    def _start(self, start: Callable[[Streams], Delivery], mass: Tensor | None = None) -> None:
        """Add the buffers, moments and polls to a message, and arrange for them to be taken in."""
        first, self._messages, part = not self._messages, self._messages + 1, self._scope.layout
        buffers = self._buffers.read(part.zeros(0)) if first else None
        if buffers is not None and buffers.isnan().any():
            self._report(*self._buffers.first_nan())
        turn = slice(0) if buffers is None else self._traffic.buffer_turn(buffers, part)
        moments = self._traffic.moments(part, self._scope.groups)
        own = [None if buffers is None else buffers[:, turn], moments.read() if moments else None]
        sent = [[] if a is None else [a if mass is None else torch.where(mass > 0, a * mass, 0)] for a in own]
        scale, rescaling = self._traffic.scale, self._traffic.rescaling
        statistics = [*sent[0], *([] if scale is None else [scale.probe]), *([] if mass is None else [mass])]
        delivery = start(Streams(statistics=statistics, moments=sent[1], maxima=self.polls.piggyback()))

        def arrival() -> Streams:
            mixed, topology = delivery.wait(), self._mixer.topology
            # The diameter of a cycle of graphs counts its graphs, and a directed one's round keeps to one.
            hops = delivery.hops if topology.period == 1 else first * (1 if topology.directed else delivery.hops)
            self.polls.arrived(mixed.maxima, hops)
            share = None if mass is None else mixed.statistics[-1]
            if scale is not None and rescaling is not None:
                probe = mixed.statistics[len(sent[0])]
                self._traffic.scale = rescaling.mixed(scale, probe, delivery.hops, self.polls)
            if moments is not None and own[1] is not None:
                moments.write(_settled(mixed.moments[0], own[1], share))
            if buffers is not None:
                new = buffers.slice_scatter(
                    _settled(mixed.statistics[0], buffers[:, turn], share), 1, turn.start, turn.stop
                )
                if self._late:
                    self.buffer_moves = (new - buffers).nan_to_num_(0, 0, 0)
                else:
                    self._buffers.write(new)
            return mixed

        self._arrival = arrival

    def _report(self, row: int, buffer: str | None = None) -> None:
        error = NonFiniteError(self._mixer.backend.workers[row], self._round, buffer)
        if self._raises:
            raise error
        self.fault = self.fault or Fault(error, self._mixer.tally.exchanges)


def _settled(mixed: Tensor, own: Tensor, mass: Tensor | None) -> Tensor:
    """Statistics after gossip. Those that were not finite, such as an infinite mask, stay as they are."""
    if mass is not None:
        mixed = mixed / mass
        mixed = torch.where((mixed - own).abs() > _ROUNDINGS * torch.finfo(own.dtype).eps * own.abs(), mixed, own)
    if mixed.is_cpu and mixed.sum().isfinite():
        return mixed
    return torch.where(mixed.isfinite(), mixed, own)
