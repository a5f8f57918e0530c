"""An exchange between two peers under ``Quantize``."""

from torch import Tensor

from torchdecopt.network.compression.codec import BlockCode, Codes
from torchdecopt.network.compression.references import Coding
from torchdecopt.network.mixing.route import Route
from torchdecopt.network.mixing.streams import Streams


class ReferenceExchange:
    """Two peers share one reference ``m``. Each sends ``q = Q(x − m)``, and then::

        x ← x + (q_peer − q_own) / 2;   m ← m + (q_own + q_peer) / 2

    It is a ``PairExchange``.
    """

    def __init__(self, route: Route, coding: Coding, streams: Streams) -> None:
        self.route, self._coding, self._values = route, coding, len(streams.values)
        count = self._values + len(streams.changes)
        self.code = BlockCode(coding.bits, coding.references.like.dtype, count)
        self.coded = count * coding.flat.width

    def encode(self, x: Tensor) -> tuple[Codes, Tensor]:
        """See ``PairExchange``."""
        codes = self.code.round(x, self._reference())
        return codes, codes.steps.abs().amax((1, 2))

    def decode(self, codes: Codes, move: Tensor, own_first: bool) -> None:
        """See ``PairExchange``."""
        reference, coding = self._reference(), self._coding
        steps = codes.steps * self.route.pairs(coding.references.like)[1]
        self.code.decode_pair(codes._replace(steps=steps), move, reference, own_first)
        if coding.chosen is not None:
            coding.references.put(f"pair/{self.route.name}", reference, coding)

    def _reference(self) -> Tensor:
        route, coding = self.route, self._coding
        hosted = route.sources[route.own]
        return coding.references.of_pair(f"pair/{route.name}", route.period, hosted, self._values, coding.chosen)
