"""Runs a gossip operator on a message of exact values."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchdecopt.network.gossip import Plan, Relay, Schedule
from torchdecopt.network.mixing.route import Route, column_slices
from torchdecopt.network.mixing.streams import Exchanges, Streams
from torchdecopt.network.scratch import Scratch

# Some columns of a message -> what gossip adds to them (for maxima, their new values), before the gain.
Moves = Callable[[slice], Tensor]


# What a wire returns for the values: mix(a) as a new tensor, mix(a) in the tensor that was sent, or mix(a) − a.
Output = Literal["mixed", "in place", "moves"]


class ExactWire:
    """A row per worker, with its streams end to end.

    The streams must stay as they are until the exchanges are over, unless the ``output`` is ``"moves"``.

    Attributes:
        payload, body: the columns up to the end of the changes, and up to the maxima.
    """

    def __init__(
        self, streams: Streams, plan: Plan, routes: Sequence[Route], scratch: Scratch, output: Output = "mixed"
    ) -> None:
        self.streams, self.plan, self.routes, self.scratch, self.output = streams, plan, routes, scratch, output
        pieces = [piece for kind in streams for piece in kind]
        widths = [sum(piece.shape[1] for piece in kind) for kind in streams]
        self.payload, self.body = sum(widths[:2]), sum(widths[:-1])
        self.message = pieces[0]
        if len(pieces) > 1 or not self.message.is_contiguous() or output == "moves":
            out = scratch.get("message", len(self.message), sum(widths), self.message)
            self.message = torch.cat(pieces, 1, out=out)
        if output == "moves":
            copies = iter(self.message.split([piece.shape[1] for piece in pieces], 1))
            self.streams = Streams(*([next(copies) for _ in kind] for kind in streams))

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to one neighbour."""
        return self.message.shape[1] * self.message.element_size()

    def exchanges(self) -> Exchanges[Streams]:
        """Go through the exchanges, and return the mixed streams."""
        moves, gain = yield from self.gossip()
        in_place = self.output != "mixed"
        results = Streams(*([a if in_place else a.new_empty(a.shape) for a in kind] for kind in self.streams))
        offset = 0
        for kind, sent, mixed in zip(Streams._fields, self.streams, results, strict=True):
            for a, out in zip(sent, mixed, strict=True):
                for own in column_slices(a):
                    move = moves(slice(offset + own.start, offset + own.stop))
                    if kind == "maxima":
                        out[:, own] = move
                    elif kind == "changes" or (kind == "values" and self.output == "moves"):
                        torch.mul(move, gain, out=out[:, own])
                    else:
                        torch.add(a[:, own], move, alpha=gain if kind == "values" else 1, out=out[:, own])
                offset += a.shape[1]
        return results

    def gossip(self) -> Exchanges[tuple[Moves, float]]:
        """The message's moves, and the factor that its payload's still need."""
        plan = self.plan
        if isinstance(plan, Schedule) and len(plan.terms) == 1:
            return (yield from self._moves(0, self.message)), plan.gain * plan.terms[0][0]
        if isinstance(plan, Schedule):
            total, gain = (yield from self._recur(plan)), plan.gain
        else:
            total, gain = (yield from self.relay(plan) if isinstance(plan, Relay) else self._in_turn()), 1.0
        return (lambda columns: total[:, columns]), gain

    def trade(self, hop: int, x: Tensor, settles: bool) -> Exchanges[tuple[Tensor, Tensor]]:
        """One exchange: ``x`` as the neighbours receive it, and the route's sources.

        Args:
            settles: whether ``x`` tends to a limit from round to round, rather than to zero.
        """
        return x, (yield x)

    def relay(self, plan: Relay) -> Exchanges[Tensor]:
        """Average towards the root, and pass its result back out."""
        message, body = self.message, self.body
        current, spare = self.scratch.like("a", message).copy_(message), self.scratch.like("b", message)
        for hop in range(len(self.routes)):
            seen, sources = yield from self.trade(hop, current, True)
            self.combine(hop, seen, sources, spare, change=hop < len(plan.inward))
            if hop < len(plan.inward):
                spare[:, :body] += current[:, :body]
            current, spare = spare, current
        current[:, :body] -= message[:, :body]
        return current

    def combine(self, hop: int, x: Tensor, sources: Tensor, out: Tensor, change: bool) -> None:
        """``W x`` or, with ``change``, ``W x − x``; for the maxima, their new values."""
        route = self.routes[hop]
        for columns in column_slices(x):
            route.combine(x, sources, out[:, columns], columns, change)
        if x.shape[1] > self.body:
            out[:, self.body :] = route.maxima(x, sources, x.shape[1] - self.body)

    def _moves(self, hop: int, x: Tensor) -> Exchanges[Moves]:
        """One exchange, for ``W x − x``. Wide rows are combined as they are asked for, while in the cache."""
        x, sources = yield from self.trade(hop, x, True)
        route, body = self.routes[hop], self.body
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

    def _recur(self, plan: Schedule) -> Exchanges[Tensor]:
        """Run the recurrence on ``e = iterate − input``, using ``W (a + e) − a = W e + (W a − a)``."""
        first = self._whole((yield from self._moves(0, self.message)), "first")
        payload, body = self.payload, self.body
        spare = "c" if self.output == "moves" else "message"  # with moves, the message holds the streams
        current, previous, following = (self.scratch.like(name, first) for name in ("a", "b", spare))
        current.copy_(first)[:, :payload] *= plan.terms[0][0]
        previous.zero_()
        for hop, (alpha, beta, gamma) in enumerate(plan.terms[1:], 1):
            seen, sources = yield from self.trade(hop, current, False)
            self.combine(hop, seen, sources, following, change=False)
            if seen is not current:  # e + (W − I) Q(e), which keeps the sum
                following[:, :payload] += current[:, :payload] - seen[:, :payload]
            following[:, :body] += first[:, :body]
            if (alpha, beta, gamma) != (1, 0, 0):
                head = following[:, :payload].mul_(alpha)
                head.add_(current[:, :payload], alpha=beta).add_(previous[:, :payload], alpha=gamma)
            previous, current, following = current, following, previous
        return current

    def _in_turn(self) -> Exchanges[Tensor]:
        """One plain exchange on each of several graphs."""
        body, current = self.body, self.scratch.like("a", self.message).copy_(self.message)
        total = self.scratch.like("b", current).zero_()
        for hop in range(len(self.routes)):
            move = self._whole((yield from self._moves(hop, current)), "first")
            total[:, :body] += move[:, :body]
            current[:, :body] += move[:, :body]
            total[:, body:] = current[:, body:] = move[:, body:]
        return total
