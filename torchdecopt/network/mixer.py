"""One user's conversation with its neighbours: packs and labels messages, runs gossip operators, and counts."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from torchdecopt.network.gossip import Gossip, Relay, Schedule
from torchdecopt.network.label import Label
from torchdecopt.network.route import Route, Scratch, column_slices
from torchdecopt.network.transport import Transport

_numbers = itertools.count(1)  # rank 0's tell apart the mixers that share a transport


class Streams(NamedTuple):
    """The ``[workers, k]`` tensors of one message, by what becomes of them.

    Attributes:
        values: each ``a`` becomes ``mix(a)``.
        changes: each ``a`` becomes ``mix(a) − a``, whose sum over the workers is zero to the precision of
            that difference rather than of ``a``. Corrections built from it do not drift.
        statistics: mixed with ``W`` itself whatever the polynomial, so that variances stay positive.
        maxima: each exchange takes the maximum over a worker and its neighbours.
    """

    values: Sequence[Tensor] = ()
    changes: Sequence[Tensor] = ()
    statistics: Sequence[Tensor] = ()
    maxima: Sequence[Tensor] = ()


class Tally(NamedTuple):
    """The cost of the rounds that were completed."""

    rounds: int = 0
    exchanges: int = 0
    bytes_sent: float = 0.0


# Some columns of a message -> what gossip adds to them (for maxima, their new values), before the gain.
Moves = Callable[[slice], Tensor]


class Delivery:
    """A message that was started. It lives in its mixer's buffers, so wait before starting another."""

    def __init__(self, streams: Streams, travel: Callable[[], tuple[Moves, float]]) -> None:
        self._streams, self._travel = streams, travel

    def wait(self, in_place: bool = False) -> Streams:
        """The mixed streams: new tensors or, with ``in_place``, those that were sent."""
        moves, gain = self._travel()
        results = Streams(*([a if in_place else a.new_empty(a.shape) for a in kind] for kind in self._streams))
        offset = 0
        for kind, sent, mixed in zip(Streams._fields, self._streams, results, strict=True):
            for a, out in zip(sent, mixed, strict=True):
                for own in column_slices(a):
                    move = moves(slice(offset + own.start, offset + own.stop))
                    if kind == "maxima":
                        out[:, own] = move
                    elif kind == "changes":
                        torch.mul(move, gain, out=out[:, own])
                    else:
                        torch.add(a[:, own], move, alpha=gain if kind == "values" else 1, out=out[:, own])
                offset += a.shape[1]
        return results


class Mixer:
    """Opening one is a collective that compares the topology and ``setup`` across ranks.

    A message is one row per worker, with the streams end to end. Its label names this mixer, the round,
    the exchange within it, and the streams' lengths.
    """

    def __init__(self, backend: Transport, name: str, setup: Mapping[str, Any]) -> None:
        self.backend, self.topology = backend, backend.topology
        with backend.naming_collectives(f"the first {name}"):
            backend.agree_on_graph(setup)
            self.name = f"{name} #{backend.gather(next(_numbers))[0]}"
        self.tally = Tally()
        self._exchanges_before, self._subject, self._note = 0, "", ""
        self._scratch = Scratch()
        self._routes: dict[object, Route] = {}
        self._plans: dict[Gossip, Schedule | Relay] = {}

    @contextmanager
    def round(self, subject: str = "", note: str = "", counted: bool = True) -> Iterator[None]:
        """The messages of one round. If the block raises, they are not counted.

        Args:
            subject: what the messages are about; the ranks must agree on it.
            note: joins the error if they do not.
            counted: false for messages between two rounds.
        """
        before = self.tally
        self._exchanges_before, self._subject, self._note = before.exchanges, subject, note
        try:
            yield
        except BaseException:
            self.restore(before)
            raise
        self.tally = self.tally._replace(rounds=before.rounds + counted)

    def restore(self, tally: Tally) -> None:
        """Set the counters, and this mixer's share of the backend's."""
        self.backend.exchanges += tally.exchanges - self.tally.exchanges
        self.backend.bytes_sent += tally.bytes_sent - self.tally.bytes_sent
        self.tally = tally

    def start(self, streams: Streams, gossip: Gossip) -> Delivery:
        """Pack ``streams`` into one message. They must stay as they are until the delivery is awaited."""
        pieces = [piece for kind in streams for piece in kind]
        widths = [sum(piece.shape[1] for piece in kind) for kind in streams]
        message = pieces[0]
        if len(pieces) > 1 or not message.is_contiguous():
            message = torch.cat(pieces, 1, out=self._scratch.get("message", len(message), sum(widths), message))
        return Delivery(streams, lambda: self._travel(message, gossip, widths))

    def hops(self, gossip: Gossip) -> int:
        """The exchanges that one message takes."""
        plan = self._plan(gossip)
        return len(plan.terms) if isinstance(plan, Schedule) else len(plan.inward) + len(plan.outward)

    def flood(self, values: Tensor) -> list[float]:
        """The maximum of each column over all workers, at the price of a diameter of small exchanges."""
        for step in range(self.topology.diameter):
            route = self._graph(step)
            values = route.maxima(values, self._fetch(route, values, f"{values.shape[1]} maxima"), values.shape[1])
        return values[0].tolist()

    def _plan(self, gossip: Gossip) -> Schedule | Relay:
        if gossip not in self._plans:
            self._plans[gossip] = gossip.plan(self.topology)
        return self._plans[gossip]

    def _travel(self, message: Tensor, gossip: Gossip, widths: Sequence[int]) -> tuple[Moves, float]:
        plan, content = self._plan(gossip), f"{'+'.join(map(str, widths))} numbers by {gossip}"
        payload, body = widths[0] + widths[1], sum(widths[:3])
        if isinstance(plan, Relay):
            total = self._relay(message, plan, gossip, body, content)
            return (lambda columns: total[:, columns]), 1.0
        route = self._graph(self.tally.rounds)
        moves = self._moves(route, message, body, content)
        if len(plan.terms) == 1:
            return moves, plan.gain * plan.terms[0][0]
        total = self._recur(route, self._whole(moves, message, "first"), plan, payload, body, content)
        return (lambda columns: total[:, columns]), plan.gain

    def _moves(self, route: Route, x: Tensor, body: int, content: str) -> Moves:
        """One exchange, for ``W x − x``. Wide rows are combined as they are asked for, while in the cache."""
        sources, width = self._fetch(route, x, content), x.shape[1]
        maxima = route.maxima(x, sources, width - body) if width > body else None

        def combined(columns: slice) -> Tensor:
            out = self._scratch.get("moves", len(x), columns.stop - columns.start, x)
            route.combine(x, sources, out, columns, change=not self.topology.directed)
            if self.topology.directed:
                out -= x[:, columns]
            if maxima is not None and columns.stop > body:
                first = max(columns.start, body)
                out[:, first - columns.start :] = maxima[:, first - body : columns.stop - body]
            return out

        if len(column_slices(x)) > 1:
            return combined
        whole = combined(slice(0, width))
        return lambda columns: whole[:, columns]

    def _whole(self, moves: Moves, like: Tensor, name: str) -> Tensor:
        out = self._scratch.like(name, like)
        for columns in column_slices(like):
            out[:, columns] = moves(columns)
        return out

    def _recur(self, route: Route, first: Tensor, plan: Schedule, payload: int, body: int, content: str) -> Tensor:
        """Run the recurrence on ``e = iterate − input``, using ``W (a + e) − a = W e + (W a − a)``."""
        current, previous, following = (self._scratch.like(name, first) for name in ("a", "b", "message"))
        current.copy_(first)[:, :payload] *= plan.terms[0][0]
        previous.zero_()
        for alpha, beta, gamma in plan.terms[1:]:
            self._exchange(route, current, following, body, content)
            following[:, :body] += first[:, :body]
            if (alpha, beta, gamma) != (1, 0, 0):
                head = following[:, :payload].mul_(alpha)
                head.add_(current[:, :payload], alpha=beta).add_(previous[:, :payload], alpha=gamma)
            previous, current, following = current, following, previous
        return current

    def _relay(self, message: Tensor, plan: Relay, gossip: Gossip, body: int, content: str) -> Tensor:
        """Average towards the root, and pass its result back out."""
        current, spare = self._scratch.like("a", message).copy_(message), self._scratch.like("b", message)
        for hop, matrix in enumerate((*plan.inward, *plan.outward)):
            inward = hop < len(plan.inward)
            self._exchange(self._route((gossip, hop), matrix), current, spare, body, content, change=inward)
            if inward:
                spare[:, :body] += current[:, :body]
            current, spare = spare, current
        current[:, :body] -= message[:, :body]
        return current

    def _exchange(self, route: Route, x: Tensor, out: Tensor, body: int, content: str, change: bool = False) -> None:
        sources = self._fetch(route, x, content)
        for columns in column_slices(x):
            route.combine(x, sources, out[:, columns], columns, change)
        if x.shape[1] > body:
            out[:, body:] = route.maxima(x, sources, x.shape[1] - body)

    def _fetch(self, route: Route, x: Tensor, content: str) -> Tensor:
        rounds, exchanges, bytes_sent = self.tally
        label = Label(
            f"round {rounds + 1} of {self.name}",
            f"{self._subject}{self._subject and ', as '}{content} in {x.dtype}",
            rounds + 1,
            exchanges - self._exchanges_before + 1,
            self._note,
        )
        sources, sent = route.fetch(x, label), route.messages_per_worker * x.shape[1] * x.element_size()
        self.tally = Tally(rounds, exchanges + 1, bytes_sent + sent)
        self.backend.exchanges += 1
        self.backend.bytes_sent += sent
        return sources

    def _graph(self, round: int) -> Route:
        phase = round % self.topology.period
        return self._route(phase, self.topology.sparse_weights[phase])

    def _route(self, key: object, matrix: sparse.csr_array) -> Route:
        if key not in self._routes:
            self._routes[key] = Route(self.backend, matrix, self._scratch)
        return self._routes[key]
