"""The messages of one round of the minibatch engine."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.params.layout import Layout
from torchdecopt.engine.piggyback import Piggyback
from torchdecopt.engine.run import Run
from torchdecopt.engine.stepwise.fragment import Fragment
from torchdecopt.engine.stepwise.moments import MomentRows
from torchdecopt.flat import Flat
from torchdecopt.network.compression.pair_memory import Portion
from torchdecopt.network.compression.references import Coding, message_name
from torchdecopt.network.gossip import Gossip, TreeAverage
from torchdecopt.network.mixing.message import Message
from torchdecopt.network.mixing.mixer import describe
from torchdecopt.network.mixing.modulo_exchange import ModuloExchange
from torchdecopt.network.mixing.pair_wire import PairExchange, PairWire
from torchdecopt.network.mixing.poll import Polls
from torchdecopt.network.mixing.reference_exchange import ReferenceExchange
from torchdecopt.network.mixing.streams import Streams, Wire
from torchdecopt.network.mixing.waits import Timing
from torchdecopt.network.scratch import Scratch
from torchdecopt.network.transport import courier
from torchdecopt.network.transport.label import Maxima

# Fragments travel together, since every message costs a latency. A message is full when it holds a share of the
# model's bytes, or a least number. Under the modulo code there is little else in memory, so the share is smaller.
_CODES_SHARE, _MODULO_SHARE, _LEAST_CODES = 1 / 8, 1 / 64, 1 << 23
_VALUES_SHARE, _LEAST_VALUES = 1 / 4, 1 << 25
_KEPT_MOMENTS = 1 / 64  # of a fragment; a copy of so few is cheaper than reading them again when the peer's arrive


class Cargo(NamedTuple):
    """What a round's messages hold, beside the rule's streams and the polls.

    Attributes:
        portions: under the modulo code, what travels of each fragment.
        buffers: the most of their values.
        probes: small statistics and maxima.
        in_label: what travels in their labels.
    """

    portions: Mapping[Fragment, Portion]
    moments: Mapping[Fragment, MomentRows]
    buffers: float
    probes: Streams
    in_label: Maxima


class Arrival(NamedTuple):
    """What the first fragment has brought back.

    Attributes:
        buffers: their rows as they were sent, and as they were mixed.
        late: whether it has travelled in the background.
        size: the bytes that a worker has sent to each peer so far in the round.
    """

    buffers: tuple[Tensor, Tensor] | None
    probes: Streams
    late: bool
    hops: int
    link: str
    timings: Sequence[Timing]
    size: int


class Outbox:
    """Fragments are added one by one, and sent whenever the message is ``full``.

    The buffers, the polls and the probes travel with the first.

    Args:
        part: the parameters that the round trains.
        presence: ``[workers, 1]``, 1 for the workers that have data and 0 for the others. If it is given, gossip is
            replaced by the exact, uncoded average over the former.
        arrived: is called once the polls are back.

    Attributes:
        late: whether the messages travel in the background, until :meth:`wait`.
        paired: whether they are coded between pairs of workers.
    """

    def __init__(
        self,
        run: Run[Any],
        part: Layout,
        gossip: Gossip,
        polls: Polls,
        presence: Tensor | None,
        scratch: Scratch,
        cargo: Cargo,
        arrived: Callable[[Arrival], None],
    ) -> None:
        self._mixer, self._finite, self._polls, self._presence = run.mixer, run.finite, polls, presence
        self._scratch, self._cargo, self._arrived = scratch, cargo, arrived
        self._gossip = gossip if presence is None else TreeAverage()
        self._bits = run.compression.bits(gossip, stochastic=True) if presence is None else None
        coded, self._turn = run.compression.codec is not None, run.mixer.turn
        self.late = run.options.overlaps and presence is None
        self.paired = coded and presence is None and (bool(cargo.portions) or run.mixer.pairwise(gossip))
        self._extra = Piggyback(run.mixer, polls, run.buffers, part, coded, run.finite, presence, cargo.buffers)
        self._routes, self._model_bytes = run.mixer.routes(self._gossip), part.flat.width * part.dtype.itemsize
        self._device, self._wires = part.device, 0
        self._content, self._sent, self._travelling = "", 0, list[courier.BackgroundJob[None]]()
        self._timings, self._size = list[list[Timing]](), 0
        self._open()

    @property
    def full(self) -> bool:
        """Whether to :meth:`send` before adding more."""
        of_codes = _MODULO_SHARE if self._cargo.portions else _CODES_SHARE
        share, least = (of_codes, _LEAST_CODES) if self._holds_codes else (_VALUES_SHARE, _LEAST_VALUES)
        return self._bytes >= max(least, share * self._model_bytes)

    def add(self, fragment: Fragment, streams: Streams, chosen: Sequence[int] | None) -> Callable[[], list[Tensor]]:
        """Encode the values and changes of a fragment's ``chosen`` pieces. The caller may then reuse their memory.

        Returns the function that, once the message has arrived, gives ``mix(a) − a`` for each of them.
        """
        first, moments, extra = not self._content, self._cargo.moments.get(fragment), self._extra
        own = [*streams.values, *streams.changes]
        kept = [] if self._presence is None else [a.clone() for a in own]
        if self._presence is not None:
            streams = streams._replace(values=[a * self._presence for a in streams.values])
        if first:
            probes = self._cargo.probes
            streams = streams._replace(
                statistics=[*extra.statistics, *probes.statistics], maxima=[*extra.maxima, *probes.maxima]
            )
            self._content = describe(streams, self._gossip, self._bits)
        if moments is not None:
            streams = streams._replace(moments=[extra.weighed(moments.read())])
            self._sums.append(streams.moments[0].nansum(1))  # NaN stands for no state yet
        coding = None
        if self._bits is not None and fragment.references is not None:
            name = message_name(len(streams.values), len(streams.changes))
            coding = Coding(self._bits, fragment.references, name, chosen, stochastic=True)
        # A wire that holds values until it is received has memory of its own, which the next message may reuse.
        scratch, self._wires = self._scratch.part("wire" if self._holds_codes else self._wires), self._wires + 1
        wire: Wire
        if self.paired:
            exchanges = self._exchanges(fragment, streams, chosen, coding)
            most_kept = 0 if self.late else _KEPT_MOMENTS * fragment.flat.width  # late, a step may change them
            read_again = moments.read if moments and moments.width > most_kept else None
            wire = PairWire(streams, exchanges, scratch, read_again)
        else:
            self._sums += [a.sum(1) for a in own]
            wire = self._mixer.wire(streams, self._gossip, coding, scratch, "moves")
        number = self._message.add(wire)
        if isinstance(wire, PairWire):
            self._sums.append(wire.peaks)
        # Rules that send several streams hold many copies of the model already, so their messages are kept smaller.
        self._bytes += len(own) * (len(own) * wire.row_bytes(0) if self._holds_codes else own[0][0].nbytes)
        flat = None if coding is None else coding.flat
        return partial(self._receive, self._message, number, first, moments, flat, kept)

    def send(self, last: bool) -> None:
        """Send the fragments that were added since the last call.

        Raises:
            NonFiniteError: before any of them leaves.
        """
        self._finite.require_numbers(*self._sums)
        self._sent += 1
        content = self._content if last and self._sent == 1 else f"part {self._sent} of {self._content}"
        travel = self._mixer.sender(self._message, content, last, self._cargo.in_label)
        self._size += sum(self._message.row_bytes)
        self._timings.append(self._message.timings)
        if self.late and self._mixer.backend.world_size > 1:
            self._travelling.append(courier.dispatch(travel, self._device))
        else:
            travel()
            self._mixer.waits.add(self._message.timings)
        self._open()

    def wait(self) -> None:
        """Return when all that was sent has arrived.

        Raises:
            GossipError: if a neighbour did not answer, or was out of step.
        """
        since = time.monotonic()
        while self._travelling:
            self._travelling.pop(0).result()
        self._mixer.waits.add((timing for own in self._timings for timing in own), since)
        if self._device.type != "cpu":  # or another optimizer's job could be handed memory that decoding still reads
            courier.drain()

    @property
    def _holds_codes(self) -> bool:
        return self.paired and len(self._routes) == 1

    def _exchanges(
        self, fragment: Fragment, streams: Streams, chosen: Sequence[int] | None, coding: Coding | None
    ) -> list[PairExchange]:
        if coding is not None:
            return [ReferenceExchange(route, coding, streams) for route in self._routes]
        assert fragment.pairs is not None
        rest = fragment.pairs, self._cargo.portions[fragment], len(streams.values) + len(streams.changes), chosen
        return [ModuloExchange(route, *rest, self._turn, hop) for hop, route in enumerate(self._routes)]

    def _open(self) -> None:
        self._message = Message(self._routes, self._scratch.part(("message", self._sent if self.late else 0)))
        self._bytes, self._sums, self._wires = 0, list[Tensor](), self._wires if self.late else 0

    def _receive(
        self,
        message: Message,
        number: int,
        first: bool,
        moments: MomentRows | None,
        flat: Flat | None,
        kept: list[Tensor],
    ) -> list[Tensor]:
        mixed, extra = message.receive(number), self._extra
        if first:
            # They outlive this message, whose memory the next one reuses.
            statistics, maxima = ([a.clone() for a in kind] for kind in (mixed.statistics, mixed.maxima))
            polled, hops = len(extra.maxima), len(self._routes)
            buffers = extra.receive(Streams(statistics=statistics, maxima=maxima[:polled]), hops)
            probes = Streams(statistics=statistics[len(extra.statistics) :], maxima=maxima[polled:])
            timings = [timing for own in self._timings for timing in own]
            self._arrived(Arrival(buffers, probes, self.late, hops, self._routes[0].name, timings, self._size))
        if moments is not None:
            moments.write(extra.unweighed(mixed.moments[0], moments.read))
        moves = [*mixed.values, *mixed.changes]
        if self._presence is None or (share := extra.mixed_mass) is None:
            return moves if flat is None else [flat.clear_gaps(move) for move in moves]
        # What all the workers held of a change is shared among those present, so the changes still sum to zero.
        values, presence = len(mixed.values), self._presence
        means = [(a * presence + move) / share for a, move in zip(kept[:values], mixed.values, strict=True)]
        means += [(a + move) * (presence / share) for a, move in zip(kept[values:], mixed.changes, strict=True)]
        return [torch.where(share > 0, mean - a, 0) for mean, a in zip(means, kept, strict=True)]
