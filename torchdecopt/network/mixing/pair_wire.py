"""Coded gossip where each worker has one peer in an exchange: the cheapest kind, in time and in memory."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdecopt.network.compression.codec import BlockCode
from torchdecopt.network.compression.frame import Frame
from torchdecopt.network.compression.moment_code import LogCode
from torchdecopt.network.compression.references import Coding
from torchdecopt.network.mixing.route import Route
from torchdecopt.network.mixing.streams import Exchanges, Streams
from torchdecopt.network.scratch import Scratch, temporary


class PairWire:
    """Two peers share one reference ``m``. Each sends ``q = Q(x − m)``, and then::

        x ← x + (q_peer − q_own) / 2;   m ← m + (q_own + q_peer) / 2

    The values and changes come padded, and must stay as they are until the first exchange is encoded. For both, the
    result is ``mix(a) − a``. While a single exchange is under way, the wire holds only codes.

    Args:
        scratch: holds the streams between several exchanges, and then the result.
        moments: reads the second moments again when the peer's have arrived. What it returns is mixed in place.

    Attributes:
        peaks: once the first exchange is encoded, a number per worker that is finite only if its streams were.
    """

    peaks: Tensor

    def __init__(
        self,
        streams: Streams,
        routes: Sequence[Route],
        scratch: Scratch,
        coding: Coding,
        moments: Callable[[], Tensor] | None,
    ) -> None:
        self._routes, self._scratch, self._coding, self._read_moments = routes, scratch, coding, moments
        self._like, self._values = coding.references.like, len(streams.values)
        coded, exact = [*streams.values, *streams.changes], [*streams.statistics, *streams.maxima]
        self._width, self._streams = coded[0].shape[1], len(coded)
        self._statistics, self._maxima = ([a.shape[1] for a in kind] for kind in (streams.statistics, streams.maxima))
        self._exact = torch.cat(exact, 1) if exact else self._like
        self._moments = streams.moments[0] if streams.moments else None
        self._frame = Frame(
            BlockCode(coding.bits, self._like.dtype, self._streams),
            self._streams * self._width,
            self._exact.shape[1],
            0 if self._moments is None else self._moments.shape[1],
        )
        self._message: Tensor | None
        if len(routes) > 1:  # later exchanges may run on another thread, while the streams' memory is reused
            self._message = torch.cat(coded, 1, out=self._buffer("message"))
            self._moments = None if self._moments is None else self._copy_of(self._moments)
        else:
            self._message = coded[0] if len(coded) == 1 else torch.cat(coded, 1, out=self._buffer("moves"))

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to its peer."""
        return self._frame.size

    def exchanges(self) -> Exchanges[Streams]:
        """Go through the exchanges, and return the moves and the other streams, mixed."""
        total = yield from self._single() if len(self._routes) == 1 else self._in_turn()
        moves = total.split(self._width, 1) if self._streams > 1 else [total]
        exact = self._exact.split([*self._statistics, *self._maxima], 1) if self._frame.exact else ()
        statistics, maxima = exact[: len(self._statistics)], exact[len(self._statistics) :]
        moments = () if self._moments is None else [self._moments]
        return Streams(moves[: self._values], moves[self._values :], statistics, moments, maxima)

    def _single(self) -> Exchanges[Tensor]:
        (route,) = self._routes
        heard = yield self._encode_and_release(route)
        self._moments = self._read_moments() if self._read_moments else None
        return self._decode(route, heard, self._buffer("moves"))

    def _encode_and_release(self, route: Route) -> Tensor:
        assert self._message is not None
        sent = self._encode(route, self._message)
        self._message = self._moments = None
        return sent

    def _in_turn(self) -> Exchanges[Tensor]:
        assert self._message is not None
        message, total = self._message, self._buffer("moves")
        for hop, route in enumerate(self._routes):
            heard = yield self._encode(route, torch.add(message, total, out=_temporary(message)) if hop else message)
            if hop:
                total += self._decode(route, heard, _temporary(message))
            else:
                self._decode(route, heard, total)
        return total

    def _encode(self, route: Route, x: Tensor) -> Tensor:
        reference = self._reference(route)
        codes = self._frame.code.round(x, reference)
        self.peaks = codes.steps.abs().amax((1, 2))
        return self._frame.pack(codes, self._exact, self._moments)

    def _decode(self, route: Route, heard: Tensor, move: Tensor) -> Tensor:
        (rows, weights), reference, count = route.pairs(self._like), self._reference(route), len(move)
        codes, exact, moments = self._frame.unpack(heard.index_select(0, rows))
        self._frame.code.decode_pair(codes._replace(steps=codes.steps * weights), move, reference)
        if self._coding.chosen is not None:
            self._coding.references.put(f"pair/{route.name}", reference, self._coding)
        if self._frame.exact:
            sizes = [sum(self._statistics), sum(self._maxima)]
            (own, own_maxima), (peer, peer_maxima) = self._exact.split(sizes, 1), exact[count:].split(sizes, 1)
            own += (peer - own) * weights[:count, 0]
            own_maxima.clamp_(min=peer_maxima)
        if self._moments is not None:
            LogCode().move_towards(moments[count:], self._moments, weights[:count])
        return move

    def _reference(self, route: Route) -> Tensor:
        hosted, coding = route.sources[route.own], self._coding
        return coding.references.of_pair(f"pair/{route.name}", route.period, hosted, self._values, coding.chosen)

    def _buffer(self, name: str) -> Tensor:
        return self._scratch.get(name, len(self._like), self._frame.coded, self._like)

    def _copy_of(self, moments: Tensor) -> Tensor:
        return self._scratch.like("moments", moments).copy_(moments)


def _temporary(like: Tensor) -> Tensor:
    return temporary("pair", like.shape, like)
