"""Small whole numbers as bits, and tensors of several dtypes as one message of bytes."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

_WORD = 8  # bytes; the work is done on 64-bit words, eight codes at a time
_EVERY_BYTE = 0x0101010101010101


def pack(codes: Tensor, bits: int) -> list[Tensor]:
    """``[rows, n]`` bytes below ``2 ** bits`` as ``n · bits / 8`` bytes a row, in pieces. 64 must divide ``n``."""
    if bits == 8:
        return [codes]
    pieces = []
    for width, lowest in _planes(bits):
        words = codes.view(torch.int64).view(len(codes), 8 // width, -1)
        if width < bits:
            words = (words >> lowest).bitwise_and_(_EVERY_BYTE * (2**width - 1))
        pieces.append((words << _shifts(width, codes.device)).sum(1).view(torch.uint8))
    return pieces


def unpack(data: Tensor, bits: int, out: Tensor) -> Tensor:
    """The inverse of :func:`pack`, from the pieces end to end."""
    if bits == 8:
        return out.copy_(data)
    planes = _planes(bits)
    pieces = data.split([out.shape[1] * width // 8 for width, _ in planes], 1)
    for (width, lowest), piece in zip(planes, pieces, strict=True):
        words, target = piece.view(torch.int64)[:, None], out.view(torch.int64).view(len(out), 8 // width, -1)
        plane = torch.bitwise_right_shift(words, _shifts(width, out.device), out=None if lowest else target)
        plane.bitwise_and_(_EVERY_BYTE * (2**width - 1))
        if lowest:
            target.add_(plane, alpha=2**lowest)
    return out


def aligned(size: int) -> int:
    """The bytes that a field of ``size`` bytes takes in a message."""
    return -(-size // _WORD) * _WORD


def joined(fields: Sequence[Tensor]) -> Tensor:
    """One row of bytes per worker, in which each of the ``[rows, k]`` fields starts on a word."""
    pieces = []
    for field in fields:
        if field.shape[1]:
            pieces.append(data := field.contiguous().view(torch.uint8))
            if gap := aligned(data.shape[1]) - data.shape[1]:
                pieces.append(data.new_zeros(len(data), gap))
    return torch.cat(pieces, 1)


class Fields:
    """Reads back, in order, what :func:`joined` put together."""

    def __init__(self, message: Tensor) -> None:
        self._message, self._start = message, 0

    def take(self, count: int, dtype: torch.dtype) -> Tensor:
        """A view of the next field, which has ``count`` entries a row."""
        start, size = self._start, count * dtype.itemsize
        self._start += aligned(size)
        if not count:
            return self._message.new_empty(len(self._message), 0, dtype=dtype)
        return self._message[:, start : start + size].view(dtype)


def _planes(bits: int) -> list[tuple[int, int]]:
    """``bits`` as a sum of widths that divide a byte, each with the lowest bit that it holds."""
    widths = [width for width in (4, 2, 1) if bits & width]
    return [(width, sum(widths[:k])) for k, width in enumerate(widths)]


@cache
def _shifts(width: int, device: torch.device) -> Tensor:
    return torch.arange(0, 8, width, device=device)[:, None]
