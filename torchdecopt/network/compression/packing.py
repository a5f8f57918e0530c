"""Small whole numbers as bits, and tensors of several dtypes as one message of bytes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdecopt.kernels import library, ops

_WORD = 8  # bytes; a field that starts on one can be viewed in any dtype


def pack(codes: Tensor, bits: int) -> Tensor:
    """``[rows, n]`` bytes below ``2 ** bits`` as ``n · bits / 8`` bytes a row. 8 must divide ``n``.

    A row is cut into eight runs. The codes at one place in the runs make ``bits`` bytes, one in each run of the result.
    """
    if bits == 8:
        return codes
    if library.accepts(codes, dtype=torch.uint8):
        return ops.pack(codes, bits)
    data = codes.new_empty(len(codes), codes.shape[1] * bits // 8)
    runs = data.chunk(bits, 1)
    for k, run in enumerate(codes.chunk(8, 1)):
        byte, shift = divmod(k * bits, 8)
        if shift:
            runs[byte].add_(run, alpha=2**shift)
        else:
            runs[byte].copy_(run)
        if shift + bits > 8:  # the bits that have overflowed start the next byte
            torch.bitwise_right_shift(run, 8 - shift, out=runs[byte + 1])
    return data


def unpack(data: Tensor, bits: int) -> Tensor:
    """The inverse of :func:`pack`."""
    if _has_kernel(data, bits):
        return ops.unpack(data, bits)
    return unpack_unmasked(data, bits).bitwise_and_(2**bits - 1)


def unpack_unmasked(data: Tensor, bits: int) -> Tensor:
    """Bytes that have the codes in their low ``bits``, and perhaps parts of other codes above those."""
    if bits == 8:
        return data.clone(memory_format=torch.contiguous_format)
    if _has_kernel(data, bits):
        return ops.unpack(data, bits)
    runs, out = data.chunk(bits, 1), data.new_empty(len(data), data.shape[1] * 8 // bits)
    for k, run in enumerate(out.chunk(8, 1)):
        byte, shift = divmod(k * bits, 8)
        torch.bitwise_right_shift(runs[byte], shift, out=run)
        if shift + bits > 8:
            run.add_(runs[byte + 1], alpha=2 ** (8 - shift))
    return out


def _has_kernel(data: Tensor, bits: int) -> bool:
    return bits < 8 and data.is_cpu and library.load() is not None and library.accepts(data[0], dtype=torch.uint8)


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
                pieces.append(data.new_zeros(data.shape[0], gap))
    return torch.cat(pieces, 1)


class Fields:
    """Reads back, in order, what :func:`joined` put together."""

    def __init__(self, message: Tensor) -> None:
        self._message, self._start = message, 0

    def rest(self) -> Tensor:
        """A view of the bytes that have not been taken."""
        return self._message[:, self._start :]

    def take(self, count: int, dtype: torch.dtype) -> Tensor:
        """A view of the next field, which has ``count`` entries a row."""
        start, size = self._start, count * dtype.itemsize
        self._start += aligned(size)
        if not count:
            return self._message.new_empty(self._message.shape[0], 0, dtype=dtype)
        return self._message[:, start : start + size].view(dtype)
