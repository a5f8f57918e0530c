"""Runs an exact average along a tree on a coded message."""

import torch
from torch import Tensor

from torchdecopt.network.compression.codec import MOST_BITS, BlockCode
from torchdecopt.network.gossip import Relay
from torchdecopt.network.mixing.coded_wire import CodedWire


class CodedRelay(CodedWire):
    """Every worker has two public copies: of what it last told its parent, and of what it last told its children.

    Others go on with a value as it was coded. The speaker stands for its whole subtree, so it takes the coding
    error upon itself that many times, which keeps the sum; and it spends the bits that make up for that.
    """

    plan: Relay
    _owed: Tensor

    def relay(self, plan: Relay) -> Tensor:
        self._owed = self.message.new_zeros(len(self.message), self.payload)
        moves = super().relay(plan)
        moves[:, : self.payload] += self._owed
        return moves

    def trade(self, hop: int, x: Tensor, settles: bool) -> tuple[Tensor, Tensor]:
        routes, depth = self.trip.routes, len(self.plan.inward)
        route, way = routes[hop], routes[:depth] if hop < depth else routes[depth:]
        weights = x.new_tensor(self.plan.speakers(hop)[route.sources])
        if remembered := self.remembered():
            name, holders = f"{self.name}/{'up' if hop < depth else 'down'}", {w for r in way for w in r.sources}
            places = {worker: place for place, worker in enumerate(sorted(holders))}
            rows = torch.tensor([places[worker] for worker in route.sources], device=x.device)
            public = self.references.get(name, list(places), len(self.streams.values), remembered, self.coding)
            sources = self.carry(hop, x, public[rows])
            spoken = sources[weights > 0, : public.shape[1]]
            self.references.put(name, public.index_copy(0, rows[weights > 0], spoken), self.coding)
        else:
            sources = self.carry(hop, x, None)
        own = weights[route.own, None]
        seen = torch.where(own > 0, sources[route.own], x)
        self._owed.addcmul_((x - seen)[:, : self.payload], own)
        return seen, sources

    def _code(self, hop: int) -> BlockCode:
        more = (int(self.plan.speakers(hop).max()) - 1).bit_length()
        return BlockCode(min(MOST_BITS, self.coding.bits + more), self.message.dtype)

    def _shares(self, hop: int) -> bool:
        return True
