"""Runs a gossip operator on a coded message, on any graph."""

import torch
from torch import Tensor

from torchdecopt.network.compression import packing
from torchdecopt.network.compression.codec import BlockCode
from torchdecopt.network.compression.moment_code import LogCode
from torchdecopt.network.compression.references import Coding, ReferenceCache
from torchdecopt.network.gossip import Plan
from torchdecopt.network.mixing.route import Scratch
from torchdecopt.network.mixing.streams import Streams, Trip
from torchdecopt.network.mixing.wire import Moves, Wire


class CodedWire(Wire):
    """Every worker has a public copy, which its neighbours hold too: ``x̂ ← x̂ + Q(x − x̂);  x ← x + (W x̂ − x̂)``.

    The later exchanges of a polynomial code the recurrence's own term, which vanishes at consensus. Second
    moments are mixed in the first exchange only.

    Args:
        name: tells this message's copies from those of the round's other messages.
    """

    def __init__(
        self,
        streams: Streams,
        plan: Plan,
        trip: Trip,
        scratch: Scratch,
        coding: Coding,
        references: ReferenceCache,
        name: str,
    ) -> None:
        self.coding, self.references, self.name = coding, references, name
        self._moments = torch.cat(list(streams.moments), 1) if streams.moments else None
        padded = [
            [coding.blocks.pad(a, a.new_empty(len(a), coding.blocks.width)) for a in kind] for kind in streams[:2]
        ]
        super().__init__(streams._replace(values=padded[0], changes=padded[1], moments=()), plan, trip, scratch)

    def row_bytes(self, hop: int) -> int:
        raw = packing.aligned((self.message.shape[1] - self.payload) * self.message.element_size())
        moments = LogCode().size(self._moments.shape[1]) if self._moments is not None and self._shares(hop) else 0
        return self._code(hop).size(self.payload) + raw + moments

    def travel(self, in_place: bool = False) -> Streams:
        mixed, unpad = super().travel(in_place=False), self.coding.blocks.unpad
        moments = () if self._moments is None else [self._moments]
        return mixed._replace(values=[*map(unpad, mixed.values)], changes=[*map(unpad, mixed.changes)], moments=moments)

    def gossip(self) -> tuple[Moves, float]:
        moves, gain = super().gossip()
        # At 2 bits the public copies lag so far that whole moves would make the workers swing ever wider.
        return moves, gain / 2 if self.coding.bits == 2 else gain

    def trade(self, hop: int, x: Tensor, settles: bool) -> tuple[Tensor, Tensor]:
        route = self.trip.routes[hop]
        if settles and (remembered := self.remembered()):
            name = f"{self.name}/{route.name}"
            public = self.references.get(name, route.sources, len(self.streams.values), remembered, self.coding)
            sources = self.carry(hop, x, public)
            self.references.put(name, sources[:, : public.shape[1]].clone(), self.coding)
        else:
            sources = self.carry(hop, x, None)
        return sources[route.own].clone(), sources

    def remembered(self) -> int:
        """The leading streams that have public copies."""
        return len(self.streams.values) + (0 if self.coding.stochastic else len(self.streams.changes))

    def carry(self, hop: int, x: Tensor, public: Tensor | None) -> Tensor:
        """One exchange of ``x``, coded against the ``public`` copies of the route's sources; returns those, decoded."""
        route, payload, code = self.trip.routes[hop], self.payload, self._code(hop)
        difference = x[:, :payload].clone(memory_format=torch.contiguous_format)
        if public is not None:
            difference[:, : public.shape[1]] -= public[route.own]
        moments = self._moments if self._shares(hop) else None
        sent = packing.joined(
            [*code.encode(difference), x[:, payload:], *(() if moments is None else LogCode().encode(moments))]
        )
        heard = self.trip.fetch(hop, sent)
        if heard is not sent:
            heard[route.own] = sent
        fields, sources = packing.Fields(heard), x.new_empty(len(heard), x.shape[1])
        sources[:, :payload] = code.decode(fields, x.new_empty(len(heard), payload))
        sources[:, payload:] = fields.take(x.shape[1] - payload, x.dtype)
        if public is not None:
            sources[:, : public.shape[1]] += public
        if moments is not None:
            self._moments = self._mixed_moments(hop, moments, heard[:, -LogCode().size(moments.shape[1]) :])
        return sources

    def _code(self, hop: int) -> BlockCode:
        return BlockCode(self.coding.bits, self.message.dtype)

    def _shares(self, hop: int) -> bool:
        return not hop

    def _mixed_moments(self, hop: int, own: Tensor, heard: Tensor) -> Tensor:
        targets, sources, weights = self.trip.routes[hop].edges(own)
        if not len(targets):
            return own
        theirs = LogCode().estimate(packing.Fields(heard[sources]), own[targets])
        return own.index_add(0, targets, (theirs - own[targets]) * weights[:, None])
