"""One user's conversation with its neighbours: starts labelled messages, and counts them."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from scipy import sparse
from torch import Tensor

from torchdecopt.network.compression.references import Coding, ReferenceCache
from torchdecopt.network.gossip import Gossip, InTurn, Plan, Relay, Schedule
from torchdecopt.network.mixing.coded_relay import CodedRelay
from torchdecopt.network.mixing.coded_wire import CodedWire
from torchdecopt.network.mixing.pair_wire import PairWire
from torchdecopt.network.mixing.route import Route, Scratch
from torchdecopt.network.mixing.streams import Streams, Trip
from torchdecopt.network.mixing.wire import Wire
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport import courier
from torchdecopt.network.transport.channel import Channel
from torchdecopt.network.transport.label import Label

_numbers = itertools.count(1)  # rank 0's tell apart the mixers that share a transport


class Tally(NamedTuple):
    """The cost of the rounds that were completed."""

    rounds: int = 0
    exchanges: int = 0
    bytes_sent: float = 0.0


class Delivery(NamedTuple):
    """A message that was started. It lives in its mixer's buffers, so ``wait`` before starting another."""

    wait: Callable[[], Streams]
    hops: int


class Mixer:
    """Opening one is a collective that compares the topology and ``setup`` across ranks.

    A message's label names this mixer, the round, the exchange within it, and the streams' lengths.

    Attributes:
        copies: what a codec has told the neighbours so far; ``None`` without a codec.
    """

    def __init__(self, backend: Channel, name: str, setup: Mapping[str, Any]) -> None:
        self.backend = backend
        with backend.naming_collectives(f"the first {name}"):
            backend.agree_on_graph(setup)
            self.name = f"{name} #{backend.gather(next(_numbers))[0]}"
        self.tally = Tally()
        self.references: ReferenceCache | None = None
        self._exchanges_before, self._subject, self._note = 0, "", ""
        self._messages: list[str] = []  # the names of this round's coded messages
        self._scratch = Scratch()
        self._weights: Sequence[sparse.csr_array] = ()
        self.regraph(backend.graph)

    def regraph(
        self, topology: Topology, weights: Sequence[sparse.csr_array] | None = None, present: list[int] | None = None
    ) -> None:
        """Gossip on ``topology`` from now on.

        Args:
            weights: in place of its own matrices, where links are down. Operators still follow its spectrum.
            present: in a simulation with faults, the rows that polls ask. Those are taken to get through.
        """
        if (weights := weights or topology.sparse_weights) is not self._weights:
            self._routes: dict[str, Route] = {}
            self._plans: dict[Gossip, Plan] = {}
        self.topology, self._weights, self.present = topology, weights, present

    @contextmanager
    def round(self, subject: str = "", note: str = "", counted: bool = True) -> Iterator[None]:
        """The messages of one round. If the block raises, they are not counted, and the copies are put back.

        Args:
            subject: what the messages are about; the ranks must agree on it.
            note: joins the error if they do not.
            counted: false for messages between two rounds.
        """
        before, references = self.tally, self.references
        put_back = references and references.checkpoint()
        self._exchanges_before, self._subject, self._note, self._messages = before.exchanges, subject, note, []
        try:
            yield
        except BaseException:
            self.restore(before)
            if put_back:
                put_back()
            raise
        self.tally = self.tally._replace(rounds=before.rounds + counted)
        if references and self._messages:
            references.tidy(self._messages)

    def restore(self, tally: Tally) -> None:
        """Set the counters, and this mixer's share of the backend's."""
        self.backend.exchanges += tally.exchanges - self.tally.exchanges
        self.backend.bytes_sent += tally.bytes_sent - self.tally.bytes_sent
        self.tally = tally

    def start(
        self,
        streams: Streams,
        gossip: Gossip,
        coding: Coding | None = None,
        *,
        background: bool = False,
        in_place: bool = False,
    ) -> Delivery:
        """Pack ``streams`` into one message. They must stay as they are until the delivery is awaited.

        Args:
            background: whether the message travels from now on, rather than when it is awaited.
            in_place: without a codec, whether the results replace the streams.
        """
        plan, trip = self._plan(gossip), self._trip(streams, gossip, coding)
        wire: Wire | PairWire
        if coding is None or self.references is None:
            wire = Wire(streams, plan, trip, self._scratch)
        elif self.pairs_up(gossip, coding):
            wire = PairWire(streams, trip, self._scratch, coding, self.references)
        else:
            kind = f"{len(streams.values)}+{len(streams.changes)}"
            self._messages.append(f"{kind}#{sum(name.startswith(kind) for name in self._messages)}")
            coded = CodedRelay if isinstance(plan, Relay) else CodedWire
            wire = coded(streams, plan, trip, self._scratch, coding, self.references, self._messages[-1])
        return self._launch(wire, trip, partial(wire.travel, in_place), background)

    def start_parameters(
        self,
        parameters: Sequence[Tensor],
        streams: Streams,
        gossip: Gossip,
        coding: Coding,
        background: bool,
        not_finite: Callable[[int], None],
        lean: tuple[Sequence[Tensor], float] | None = None,
    ) -> Delivery:
        """Where workers :meth:`pairs_up`, start a message whose value is read straight from the model.

        The delivery's values are then the parameters' moves, and are valid until the next message.
        """
        assert self.references is not None
        trip = self._trip(streams._replace(values=[self.references.like]), gossip, coding)
        wire = PairWire(streams, trip, self._scratch, coding, self.references, parameters, not_finite)
        if lean is not None:
            wire.lean(parameters, *lean)

        def travel() -> Streams:
            mixed = wire.travel()
            return mixed._replace(values=wire.cut(mixed.values[0], parameters))

        return self._launch(wire, trip, travel, background)

    def pairs_up(self, gossip: Gossip, coding: Coding) -> bool:
        """Whether a round is one message, whose every exchange is the plain mean of pairs."""
        plan = self._plan(gossip)
        plain = isinstance(plan, InTurn) or plan == Schedule(((1.0, 0.0, 0.0),))
        return coding.stochastic and plain and self.topology.pairwise

    def flood(self, values: Tensor) -> list[float]:
        """The maximum of each column over all workers, at the price of a diameter of small exchanges."""
        trip = Trip(self._label("maxima"), [self._graph(step) for step in range(self.topology.diameter)])
        self._count(trip, lambda hop: values[0].nbytes)
        self.backend.connect(values.device)
        if self.present is not None:
            return values[self.present].amax(0).tolist()
        for hop, route in enumerate(trip.routes):
            values = route.maxima(values, trip.fetch(hop, values), values.shape[1])
        return values[0].tolist()

    def _launch(self, wire: Wire | PairWire, trip: Trip, travel: Callable[[], Streams], background: bool) -> Delivery:
        self._count(trip, wire.row_bytes)
        self.backend.connect(wire.device)
        if background and self.backend.world_size > 1:
            travel = courier.dispatch(travel, wire.device).result
        return Delivery(travel, len(trip.routes))

    def _count(self, trip: Trip, row_bytes: Callable[[int], int]) -> None:
        rounds, exchanges, total = self.tally
        for hop, route in enumerate(trip.routes):
            total += route.messages_per_worker * row_bytes(hop)
        self.restore(Tally(rounds, exchanges + len(trip.routes), total))

    def _plan(self, gossip: Gossip) -> Plan:
        if gossip not in self._plans:
            self._plans[gossip] = gossip.plan(self.topology)
        return self._plans[gossip]

    def _trip(self, streams: Streams, gossip: Gossip, coding: Coding | None) -> Trip:
        plan, rounds = self._plan(gossip), self.tally.rounds
        if isinstance(plan, Relay):
            routes = [self._route(f"{gossip}{hop}", w) for hop, w in enumerate((*plan.inward, *plan.outward))]
        elif isinstance(plan, InTurn):
            routes = [self._graph(rounds * plan.steps + hop) for hop in range(plan.steps)]
        else:
            routes = [self._graph(rounds)] * len(plan.terms)
        counts = [len(kind) for kind in streams[:2]] + [sum(a.shape[1] for a in kind) for kind in streams[2:]]
        bits = f" in {coding.bits} bits" if coding else ""
        return Trip(self._label(f"streams {'+'.join(map(str, counts))} by {gossip}{bits}"), routes)

    def _label(self, content: str) -> Label:
        rounds, exchanges, _ = self.tally
        content = f"{self._subject}, as {content}" if self._subject else content
        step = exchanges - self._exchanges_before + 1
        return Label(f"round {rounds + 1} of {self.name}", content, rounds + 1, step, self._note)

    def _graph(self, number: int) -> Route:
        phase = number % self.topology.period
        return self._route(str(phase), self._weights[phase])

    def _route(self, name: str, matrix: sparse.csr_array) -> Route:
        if name not in self._routes:
            self._routes[name] = Route(name, self.backend, self.topology, matrix, self._scratch)
        return self._routes[name]
