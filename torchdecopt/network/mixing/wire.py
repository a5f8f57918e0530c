"""Runs a gossip operator on a message of exact values."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdecopt.network.gossip import Plan, Relay, Schedule
from torchdecopt.network.mixing.route import Scratch, column_slices
from torchdecopt.network.mixing.streams import Streams, Trip

# Some columns of a message -> what gossip adds to them (for maxima, their new values), before the gain.
Moves = Callable[[slice], Tensor]


class Wire:
    """One message: a row per worker, with its streams end to end. Building it copies them, if there are several.

    Attributes:
        payload, body: the columns up to the end of the changes, and up to the maxima.
    """

    def __init__(self, streams: Streams, plan: Plan, trip: Trip, scratch: Scratch) -> None:
        self.streams, self.plan, self.trip, self.scratch = streams, plan, trip, scratch
        pieces = [piece for kind in streams for piece in kind]
        widths = [sum(piece.shape[1] for piece in kind) for kind in streams]
        self.payload, self.body = sum(widths[:2]), sum(widths[:-1])
        self.message = pieces[0]
        if len(pieces) > 1 or not self.message.is_contiguous():
            out = scratch.get("message", len(self.message), sum(widths), self.message)
            self.message = torch.cat(pieces, 1, out=out)
        self.device = self.message.device

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to one neighbour."""
        return self.message.shape[1] * self.message.element_size()

    def travel(self, in_place: bool = False) -> Streams:
        """Make the exchanges, and return the mixed streams: new tensors or, ``in_place``, those that were sent."""
        moves, gain = self.gossip()
        results = Streams(*([a if in_place else a.new_empty(a.shape) for a in kind] for kind in self.streams))
        offset = 0
        for kind, sent, mixed in zip(Streams._fields, self.streams, results, strict=True):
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

    def gossip(self) -> tuple[Moves, float]:
        """The message's moves, and the factor that its payload's still need."""
        plan = self.plan
        if isinstance(plan, Schedule) and len(plan.terms) == 1:
            return self._moves(0, self.message), plan.gain * plan.terms[0][0]
        if isinstance(plan, Schedule):
            total, gain = self._recur(plan), plan.gain
        else:
            total, gain = self.relay(plan) if isinstance(plan, Relay) else self._in_turn(), 1.0
        return (lambda columns: total[:, columns]), gain

    def trade(self, hop: int, x: Tensor, settles: bool) -> tuple[Tensor, Tensor]:
        """One exchange: ``x`` as the neighbours receive it, and the route's sources.

        Args:
            settles: whether ``x`` tends to a limit from round to round, rather than to zero.
        """
        return x, self.trip.fetch(hop, x)

    def relay(self, plan: Relay) -> Tensor:
        """Average towards the root, and pass its result back out."""
        message, body = self.message, self.body
        current, spare = self.scratch.like("a", message).copy_(message), self.scratch.like("b", message)
        for hop in range(len(self.trip.routes)):
            self.combine(hop, *self.trade(hop, current, True), spare, change=hop < len(plan.inward))
            if hop < len(plan.inward):
                spare[:, :body] += current[:, :body]
            current, spare = spare, current
        current[:, :body] -= message[:, :body]
        return current

    def combine(self, hop: int, x: Tensor, sources: Tensor, out: Tensor, change: bool) -> None:
        """``W x`` or, with ``change``, ``W x − x``; for the maxima, their new values."""
        route = self.trip.routes[hop]
        for columns in column_slices(x):
            route.combine(x, sources, out[:, columns], columns, change)
        if x.shape[1] > self.body:
            out[:, self.body :] = route.maxima(x, sources, x.shape[1] - self.body)

    def _moves(self, hop: int, x: Tensor) -> Moves:
        """One exchange, for ``W x − x``. Wide rows are combined as they are asked for, while in the cache."""
        (x, sources), route, body = self.trade(hop, x, True), self.trip.routes[hop], self.body
        maxima = route.maxima(x, sources, x.shape[1] - body) if x.shape[1] > body else None

        def combined(columns: slice) -> Tensor:
            out = self.scratch.get("moves", len(x), columns.stop - columns.start, x)
            route.combine(x, sources, out, columns, change=not route.directed)
            if route.directed:
                out -= x[:, columns]
            if maxima is not None and columns.stop > body:
                first = max(columns.start, body)
                out[:, first - columns.start :] = maxima[:, first - body : columns.stop - body]
            return out

        if len(column_slices(x)) > 1:
            return combined
        whole = combined(slice(0, x.shape[1]))
        return lambda columns: whole[:, columns]

    def _whole(self, moves: Moves, name: str) -> Tensor:
        out = self.scratch.like(name, self.message)
        for columns in column_slices(out):
            out[:, columns] = moves(columns)
        return out

    def _recur(self, plan: Schedule) -> Tensor:
        """Run the recurrence on ``e = iterate − input``, using ``W (a + e) − a = W e + (W a − a)``."""
        first, payload, body = self._whole(self._moves(0, self.message), "first"), self.payload, self.body
        current, previous, following = (self.scratch.like(name, first) for name in ("a", "b", "message"))
        current.copy_(first)[:, :payload] *= plan.terms[0][0]
        previous.zero_()
        for hop, (alpha, beta, gamma) in enumerate(plan.terms[1:], 1):
            seen, sources = self.trade(hop, current, False)
            self.combine(hop, seen, sources, following, change=False)
            if seen is not current:  # e + (W − I) Q(e), which keeps the sum
                following[:, :payload] += current[:, :payload] - seen[:, :payload]
            following[:, :body] += first[:, :body]
            if (alpha, beta, gamma) != (1, 0, 0):
                head = following[:, :payload].mul_(alpha)
                head.add_(current[:, :payload], alpha=beta).add_(previous[:, :payload], alpha=gamma)
            previous, current, following = current, following, previous
        return current

    def _in_turn(self) -> Tensor:
        """One plain exchange on each of several graphs."""
        body, current = self.body, self.scratch.like("a", self.message).copy_(self.message)
        total = self.scratch.like("b", current).zero_()
        for hop in range(len(self.trip.routes)):
            move = self._whole(self._moves(hop, current), "first")
            total[:, :body] += move[:, :body]
            current[:, :body] += move[:, :body]
            total[:, body:] = current[:, body:] = move[:, body:]
        return total
