"""Runs an exact average along a tree on a coded message."""

import torch
from torch import Tensor

from torchdecopt.network.compression.codec import MOST_BITS, BlockCode
from torchdecopt.network.gossip import Relay
from torchdecopt.network.mixing.coded_wire import CodedWire
from torchdecopt.network.mixing.streams import Exchanges


class CodedRelay(CodedWire):
    """Every worker has two references: for what it tells its parent, and for what it tells its children.

    The receivers go on with the value as it was coded. The sender stands for its whole subtree, so it adds the coding
    error to its own value once for each worker there, which keeps the sum. It uses more bits to make up for that.
    """

    plan: Relay
    _owed: Tensor

    def relay(self, plan: Relay) -> Exchanges[Tensor]:
        self._owed = self.message.new_zeros(len(self.message), self.payload)
        moves = yield from super().relay(plan)
        moves[:, : self.payload] += self._owed
        return moves

    def trade(self, hop: int, x: Tensor, settles: bool) -> Exchanges[tuple[Tensor, Tensor]]:
        routes, depth = self.routes, len(self.plan.inward)
        route, way = routes[hop], routes[:depth] if hop < depth else routes[depth:]
        weights = x.new_tensor(self.plan.speakers(hop)[route.sources])
        if remembered := self.remembered():
            name, holders = f"{self.coding.name}/{'up' if hop < depth else 'down'}", {w for r in way for w in r.sources}
            places = {worker: place for place, worker in enumerate(sorted(holders))}
            rows = torch.tensor([places[worker] for worker in route.sources], device=x.device)
            references = self.references.get(
                name, list(places), len(self.streams.values), remembered, self.coding.chosen
            )
            sources = yield from self.carry(hop, x, references[rows])
            spoken = sources[weights > 0, : references.shape[1]]
            self.references.put(name, references.index_copy(0, rows[weights > 0], spoken), self.coding)
        else:
            sources = yield from self.carry(hop, x, None)
        own = weights[route.own, None]
        seen = torch.where(own > 0, sources[route.own], x)
        self._owed.addcmul_((x - seen)[:, : self.payload], own)
        return seen, sources

    def _code(self, hop: int) -> BlockCode:
        more = (int(self.plan.speakers(hop).max()) - 1).bit_length()
        return BlockCode(min(MOST_BITS, self.coding.bits + more), self.message.dtype)

    def _shares(self, hop: int) -> bool:
        return True
