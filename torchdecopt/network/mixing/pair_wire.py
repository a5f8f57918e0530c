"""Coded gossip where each worker has one peer an exchange: the cheapest kind, in time and in memory."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdecopt.network.compression import packing
from torchdecopt.network.compression.codec import BlockCode
from torchdecopt.network.compression.moment_code import LogCode
from torchdecopt.network.compression.references import Coding, ReferenceCache
from torchdecopt.network.mixing.route import Scratch
from torchdecopt.network.mixing.streams import Streams, Trip


class PairWire:
    """Two peers share one copy ``m``. Each sends ``q = Q(x − m)``, and then::

        x ← x + (q_peer − q_own) / 2;   m ← m + (q_own + q_peer) / 2

    The copies change in place, so a round on this wire must not fail after its message.

    Args:
        parameters: in place of values, the model's own tensors. ``travel`` then returns as its only value
            their padded moves, which :meth:`cut` takes apart.
        not_finite: is told the row of a worker that has a NaN or an Inf, before anything is sent or changed.
    """

    def __init__(
        self,
        streams: Streams,
        trip: Trip,
        scratch: Scratch,
        coding: Coding,
        references: ReferenceCache,
        parameters: Sequence[Tensor] = (),
        not_finite: Callable[[int], None] | None = None,
    ) -> None:
        self._streams, self._trip, self._coding, self._references = streams, trip, coding, references
        like, blocks, self._not_finite = references.like, coding.blocks, not_finite
        coded = [*streams.values, *streams.changes]
        self._values = len(streams.values) or 1
        self._message = scratch.get("message", len(like), max(1, len(coded)) * blocks.width, like)
        self.device, self._scratch, self._code = like.device, scratch, BlockCode(coding.bits, like.dtype)
        if parameters:
            torch._foreach_copy_(self.cut(self._message, parameters), list(parameters))
            blocks.clear_gaps(self._message)
        for rows, out in zip(coded, self._message.split(blocks.width, 1), strict=False):
            blocks.pad(rows, out)
        self._raw = torch.cat([like, *streams.statistics, *streams.maxima], 1)
        self._moments = torch.cat([like, *streams.moments], 1)

    def cut(self, padded: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
        """Views of ``padded`` in the shapes of the parameters."""
        shapes = [p.shape for p in parameters]
        return self._scratch.views(
            (padded.data_ptr(), *shapes),
            lambda: [view.view(shape) for view, shape in zip(self._coding.blocks.views(padded), shapes, strict=True)],
        )

    def lean(self, parameters: Sequence[Tensor], earlier: Sequence[Tensor], share: float) -> None:
        """Send the parameters as they will be if they go on by ``share`` of their move from ``earlier``."""
        torch._foreach_lerp_(self.cut(self._message, parameters), list(earlier), -share)

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to its peer."""
        raw = packing.aligned(self._raw.shape[1] * self._raw.element_size())
        return self._code.size(self._message.shape[1]) + raw + LogCode().size(self._moments.shape[1])

    def travel(self, in_place: bool = False) -> Streams:
        """Make the exchanges, and return the mixed streams."""
        hops, streams, blocks = len(self._trip.routes), self._streams, self._coding.blocks
        if hops == 1:
            total = self._exchange(0, self._message)
        else:
            total, spare = torch.zeros_like(self._message), torch.empty_like(self._message)
            for hop in range(hops):
                total += self._exchange(hop, torch.add(self._message, total, out=spare))
            del spare
        raw = iter(self._raw.split([a.shape[1] for a in (*streams.statistics, *streams.maxima)] or 1, 1))
        statistics, moments = [next(raw) for _ in streams.statistics], [self._moments] * len(streams.moments)
        if not streams.values:
            return Streams([total], (), statistics, moments, [next(raw) for _ in streams.maxima])
        moves = [blocks.unpad(part) for part in total.split(blocks.width, 1)]
        values = [move.add_(a) for move, a in zip(moves, streams.values, strict=False)]
        return Streams(values, moves[len(values) :], statistics, moments, [next(raw) for _ in streams.maxima])

    def _exchange(self, hop: int, x: Tensor) -> Tensor:
        """Turn ``x`` into its move."""
        route, coding = self._trip.routes[hop], self._coding
        name, shared = self._references.of_pair(
            route.name, route.period, route.sources[route.own], self._values, coding
        )
        values = x if shared.shape == x.shape else x[:, : shared.shape[1]]
        values -= shared
        codes = self._code.round(x)
        if self._not_finite and not (finite := codes.steps.flatten(1).isfinite().all(1)).all():
            self._not_finite(int(finite.int().argmin()))
        moments = LogCode().encode(self._moments) if self._moments.shape[1] else []
        sent = packing.joined([*self._code.pack(codes), self._raw, *moments])
        heard, (peers, half) = self._trip.fetch(hop, sent), route.peers(x)
        if (len(sent), len(heard)) == (1, 2):  # a rank of one worker needs no copy
            heard = heard[1 - route.own.start, None]
        else:
            if heard is not sent:
                heard[route.own] = sent
            heard = heard.index_select(0, peers)
        del sent
        self._code.decode_pair(codes, packing.Fields(heard), half, x, shared)
        del codes  # a quarter of a model
        if coding.chosen is not None:
            self._references.put(name, shared, coding)
        self._mix_the_rest(heard[:, self._code.size(x.shape[1]) :], half[:, 0])
        return x

    def _mix_the_rest(self, heard: Tensor, weight: Tensor) -> None:
        fields, raw = packing.Fields(heard), self._raw
        if raw.shape[1]:
            theirs, body = fields.take(raw.shape[1], raw.dtype), sum(a.shape[1] for a in self._streams.statistics)
            mean = raw[:, :body] + (theirs[:, :body] - raw[:, :body]) * weight
            self._raw = torch.cat([mean, raw[:, body:].maximum(theirs[:, body:])], 1)
        if self._moments.shape[1]:
            LogCode().move_towards(fields, self._moments, weight[..., None])
