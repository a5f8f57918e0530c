"""Coded gossip where each worker has one peer in an exchange: the cheapest kind, in time and in memory."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchdecopt.network.compression.frame import Frame, ValueCode
from torchdecopt.network.compression.moment_code import LogCode
from torchdecopt.network.mixing.route import Route
from torchdecopt.network.mixing.streams import Exchanges, Streams
from torchdecopt.network.scratch import Scratch, temporary


class PairExchange(Protocol):
    """How the values of one exchange are coded. They are the streams end to end, ``[workers, streams · width]``.

    Attributes:
        coded: the number of values that a row of ``code`` holds.
    """

    route: Route
    coded: int

    @property
    def code(self) -> ValueCode:
        """Packs and unpacks the codes."""

    def encode(self, x: Tensor) -> tuple[Any, Tensor]:
        """The codes, and a number per worker that is finite only if its values are."""

    def decode(self, codes: Any, move: Tensor, own_first: bool) -> None:
        """Write gossip's move. Half of the ``codes`` are the hosted workers' own, and the other half their peers'.

        Args:
            own_first: whether their own are the first half.
        """


class PairWire:
    """Takes some streams through ``exchanges``, each of which moves a worker halfway to its peer.

    The values and changes come padded, and must stay as they are until the first exchange is encoded. For both, the
    result is ``mix(a) − a``. While a single exchange is under way, the wire holds only codes.

    Args:
        scratch: holds the streams between several exchanges, and then the result.
        moments: reads the second moments again when the peer's have arrived. What it returns is mixed in place.
            Without it, the wire holds a copy of them too.

    Attributes:
        peaks: once the first exchange is encoded, a number per worker that is finite only if its streams were.
    """

    peaks: Tensor

    def __init__(
        self,
        streams: Streams,
        exchanges: Sequence[PairExchange],
        scratch: Scratch,
        moments: Callable[[], Tensor] | None,
    ) -> None:
        self._exchanges, self._scratch, self._read_moments = exchanges, scratch, moments
        coded, exact = [*streams.values, *streams.changes], [*streams.statistics, *streams.maxima]
        self._like, self._values = coded[0].new_empty(coded[0].shape[0], 0), len(streams.values)
        self._width, self._streams = coded[0].shape[1], len(coded)
        self._statistics, self._maxima = ([a.shape[1] for a in kind] for kind in (streams.statistics, streams.maxima))
        self._exact = torch.cat(exact, 1) if exact else self._like
        self._moments = streams.moments[0] if streams.moments else None
        beside = self._exact.shape[1], 0 if self._moments is None else self._moments.shape[1]
        self._frames = [Frame(exchange.code, exchange.coded, *beside) for exchange in exchanges]
        self._message: Tensor | None
        if len(exchanges) > 1:  # later exchanges may run on another thread, while the streams' memory is reused
            self._message = torch.cat(coded, 1, out=self._buffer("message"))
            self._moments = None if self._moments is None else self._copy_of(self._moments)
        else:
            self._message = coded[0] if len(coded) == 1 else torch.cat(coded, 1, out=self._buffer("moves"))

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to its peer."""
        return self._frames[hop].size

    def exchanges(self) -> Exchanges[Streams]:
        """Go through the exchanges, and return the moves and the other streams, mixed."""
        total = yield from self._single() if len(self._exchanges) == 1 else self._in_turn()
        moves = total.split(self._width, 1) if self._streams > 1 else [total]
        exact = self._exact.split([*self._statistics, *self._maxima], 1) if self._exact.shape[1] else ()
        statistics, maxima = exact[: len(self._statistics)], exact[len(self._statistics) :]
        moments = () if self._moments is None else [self._moments]
        return Streams(moves[: self._values], moves[self._values :], statistics, moments, maxima)

    def _single(self) -> Exchanges[Tensor]:
        heard = yield self._encode_and_release()
        if self._read_moments:
            self._moments = self._read_moments()
        return self._decode(0, heard, self._buffer("moves"))

    def _encode_and_release(self) -> Tensor:
        assert self._message is not None
        sent = self._encode(0, self._message)
        self._message = None
        if self._read_moments:
            self._moments = None
        elif self._moments is not None:  # the next fragment reuses their memory
            self._moments = self._moments.clone()
        return sent

    def _in_turn(self) -> Exchanges[Tensor]:
        assert self._message is not None
        message, total = self._message, self._buffer("moves")
        for hop in range(len(self._exchanges)):
            heard = yield self._encode(hop, torch.add(message, total, out=_temporary(message)) if hop else message)
            if hop:
                total += self._decode(hop, heard, _temporary(message))
            else:
                self._decode(hop, heard, total)
        return total

    def _encode(self, hop: int, x: Tensor) -> Tensor:
        codes, self.peaks = self._exchanges[hop].encode(x)
        return self._frames[hop].pack(codes, self._exact, self._moments)

    def _decode(self, hop: int, heard: Tensor, move: Tensor) -> Tensor:
        route, count = self._exchanges[hop].route, move.shape[0]
        (rows, weights), one_pair = route.pairs(self._like), count == 1 and heard.shape[0] == 2
        own_first = not one_pair or route.own.start == 0  # one pair's rows need no copy, in whichever order they are
        peers = slice(count, None) if own_first else slice(count)
        codes, exact, moments = self._frames[hop].unpack(heard if one_pair else heard.index_select(0, rows))
        self._exchanges[hop].decode(codes, move, own_first)
        if self._exact.shape[1]:
            sizes = [sum(self._statistics), sum(self._maxima)]
            (own, own_maxima), (peer, peer_maxima) = self._exact.split(sizes, 1), exact[peers].split(sizes, 1)
            own += (peer - own) * weights[:count, 0]
            own_maxima.clamp_(min=peer_maxima)
        if self._moments is not None:
            LogCode().move_towards(moments[peers], self._moments, weights[:count])
        return move

    def _buffer(self, name: str) -> Tensor:
        return self._scratch.get(name, self._like.shape[0], self._streams * self._width, self._like)

    def _copy_of(self, moments: Tensor) -> Tensor:
        return self._scratch.like("moments", moments).copy_(moments)


def _temporary(like: Tensor) -> Tensor:
    return temporary("pair", like.shape, like)
