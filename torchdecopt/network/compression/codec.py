"""Lossy codes for messages: a few bits a value, on a scale that each block of values has to itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.kernels import library, ops
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.packing import Fields
from torchdecopt.network.scratch import temporary

BLOCK = 64  # values to a scale; with a bfloat16 scale that adds a quarter of a bit to each
MOST_BITS = 16
_CHUNK, _GPU_CHUNK = 1 << 12, 1 << 18  # blocks
SAME_SIZE = {torch.float32: torch.int32, torch.float64: torch.int64}
_GAUSSIAN_STEP = 0.9957  # between four even levels, in standard deviations: the least squared error (Max, 1960)
_PEAKED = 3.5  # largest over typical magnitude, above which levels that include the largest do better


@dataclass(frozen=True)
class Quantize:
    """Sends ``bits`` bits a value, packed, and one scale per block of 64 values of a tensor.

    What is coded is a value's difference from a reference that sender and receiver both hold, so what rounding
    leaves out is sent later, and the error vanishes as the iterates settle. The workers' mean and the
    corrections' zero sum are kept exactly.

    Args:
        bits: from 2 to 16. By default the fewest that are safe for the method's gossip. With 2, gossip goes
            only half of its way, unless it is between pairs.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = SPDO([x], InProcessBackend(Topology.ring(3)), codec=Quantize(6))
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])
    """

    bits: int | None = None

    def __post_init__(self) -> None:
        if self.bits is not None and checks.count("the codec's bits", self.bits, 2) > MOST_BITS:
            raise ValueError(f"the codec's bits must be at most {MOST_BITS}, got {self.bits}; for more, drop the codec")


class Codes(NamedTuple):
    """Values that are rounded and not packed: whole numbers ``[rows, blocks, 64]``, and steps ``[rows, blocks, 1]``."""

    numbers: Tensor
    steps: Tensor


class BlockCode:
    """``[rows, n]`` values, of whole blocks, as ``bits`` bits each and a step per block.

    The levels are evenly spaced, and reach from minus to plus the block's largest magnitude; zero is one of
    them. With 2 bits that would leave three levels, most values at zero, and a run that diverges. So there a
    block without outliers has four levels spaced by its root mean square, which a negative step marks.
    """

    def __init__(self, bits: int, dtype: torch.dtype, streams: int = 1) -> None:
        self._chunks = partial(chunks, times=streams)  # so that further streams make no further calls
        self._bits, self.dtype, self._top = bits, dtype, 2 ** (bits - 1) - 1
        # bfloat16 has float32's range. Its few digits do no harm, since the sender divides by the rounded step.
        self._step_dtype = torch.float64 if dtype == torch.float64 else torch.bfloat16

    def size(self, n: int) -> int:
        """The bytes of a row."""
        return n * self._bits // 8 + packing.aligned(n // BLOCK * self._step_dtype.itemsize)

    def round(self, values: Tensor, reference: Tensor | None = None) -> Codes:
        """Quantise ``values − reference``. The reference may be the narrower, and is then zero for the rest."""
        if self._has_kernels(values):
            return Codes(*ops.round_quantized(values, values[:, :0] if reference is None else reference, self._top))
        blocks = values.unflatten(1, (-1, BLOCK))
        references = () if reference is None else self._chunks(reference.unflatten(1, (-1, BLOCK)))
        numbers = blocks.new_empty(blocks.shape, dtype=torch.uint8 if self._bits <= 8 else torch.int32)
        # The cast to whole numbers rounds down, so the offset has the half that makes it the nearest level.
        offset = values.new_full((BLOCK,), 4 if self._bits == 2 else self._top + 0.5)
        signed = numbers.view(torch.int8) if self._bits < 8 else numbers  # a CPU casts to that nine times as fast
        pieces = zip_longest(self._chunks(blocks), references, self._chunks(signed))
        steps = joined([self._quantize(_difference(chunk, known), offset, out) for chunk, known, out in pieces])
        if self._bits == 2:  # from half steps to the levels: ±1/2 and ±3/2, or 0 and ±1
            numbers.sub_((steps >= 0).to(torch.uint8)).bitwise_right_shift_(1)
        return Codes(numbers, steps)

    def pack(self, codes: Codes) -> list[Tensor]:
        """The fields of a message."""
        numbers, steps = codes.numbers.flatten(1), codes.steps.flatten(1)
        if self._bits <= 8:
            return [packing.pack(numbers, self._bits), steps]
        return [numbers.to(torch.uint8), packing.pack((numbers >> 8).to(torch.uint8), self._bits - 8), steps]

    def _quantize(self, blocks: Tensor, offset: Tensor, out: Tensor) -> Tensor:
        # Magnitudes are ordered as their bits are, and a CPU finds the largest of whole numbers three times as fast.
        magnitudes = torch.abs(blocks, out=temporary("magnitudes", blocks.shape, blocks))
        steps = magnitudes.view(SAME_SIZE[self.dtype]).amax(2, keepdim=True).view(self.dtype)
        if self._bits == 2:
            typical = torch.linalg.vector_norm(blocks, dim=2, keepdim=True).div_(math.sqrt(BLOCK))
            even = (steps < _PEAKED * typical) & typical.isfinite()
            steps = torch.where(even, typical.mul_(-_GAUSSIAN_STEP), steps)
        else:
            steps /= self._top
        steps = steps.to(self._step_dtype)
        factor = ((2 if self._bits == 2 else 1) / steps.to(self.dtype)).nan_to_num_(0, 0, 0)
        highest = 7 if self._bits == 2 else 2 * self._top
        torch.addcmul(offset, blocks, factor, out=blocks)
        if self._bits < 7:  # no value overflows a byte, and bytes are quicker to clamp
            out.copy_(blocks).clamp_(0, highest)
        else:
            out.copy_(blocks.clamp_(0, highest))
        return steps

    def unpack(self, fields: Fields, n: int) -> Codes:
        """The inverse of :meth:`pack`, for rows of ``n`` values."""
        data, steps = fields.take(n * self._bits // 8, torch.uint8), fields.take(n // BLOCK, self._step_dtype)
        if self._bits > 8:
            numbers = packing.unpack(data[:, n:], self._bits - 8).int().mul_(256).add_(data[:, :n])
        else:
            numbers = packing.unpack(data, self._bits)
        return Codes(numbers.view(len(data), -1, BLOCK), steps[..., None])

    def decode(self, codes: Codes, out: Tensor) -> Tensor:
        """Write the values to ``out``. The ``codes`` are overwritten."""
        levels, steps = self._levels(codes)
        out.view(levels.shape).copy_(levels).mul_(steps)
        return out

    def decode_pair(self, codes: Codes, difference: Tensor, total: Tensor, own_first: bool = True) -> None:
        """Write ``peer − own`` to ``difference``, and add ``peer + own`` to ``total``.

        Both peers get the same bits.

        Args:
            codes: the workers' own rows and their peers', in that order if ``own_first``. They are overwritten.
            total: may be the narrower, and then takes the leading values.
        """
        if self._has_kernels(difference, total):
            steps = codes.steps.float()
            return ops.decode_quantized_pair(codes.numbers, steps, difference, total, self._top, own_first)
        levels, steps = self._levels(codes)
        outs, totals = (self._chunks(rows.view(len(rows), -1, BLOCK)) for rows in (difference, total))
        inputs = (rows.split(outs[0].shape[1], 1) if len(outs) > 1 else (rows,) for rows in (levels, steps))
        for k, (part, factors, out) in enumerate(zip(*inputs, outs, strict=True)):
            own, peer = (
                temporary("levels", part.shape, out).copy_(part).mul_(factors).chunk(2)[:: 1 if own_first else -1]
            )
            torch.sub(peer, own, out=out)
            if k < len(totals):
                both = own.add_(peer)
                totals[k].add_(both if both.shape == totals[k].shape else both[:, : totals[k].shape[1]])

    def _has_kernels(self, *tensors: Tensor) -> bool:
        return 3 <= self._bits <= 8 and library.accepts(*tensors)

    def _levels(self, codes: Codes) -> tuple[Tensor, Tensor]:
        """The numbers, centred on zero in place, and the factor that makes each block's values of them."""
        levels, steps = codes.numbers if self._bits > 8 else codes.numbers.view(torch.int8), codes.steps.to(self.dtype)
        if self._bits > 2:
            return levels.sub_(self._top), steps
        return torch.add(-2 - (steps < 0).to(torch.int8), levels, alpha=2, out=levels), steps / 2


def _difference(blocks: Tensor, reference: Tensor | None) -> Tensor:
    out = temporary("difference", blocks.shape, blocks)
    if reference is not None and reference.shape == blocks.shape:
        return torch.sub(blocks, reference, out=out)
    out.copy_(blocks)
    if reference is not None:
        out[:, : reference.shape[1]] -= reference
    return out


def chunks(blocks: Tensor, times: int = 1) -> Sequence[Tensor]:
    """Runs of blocks that stay in a CPU's cache while they are worked on, or so many ``times`` as long."""
    length = max(1, times * _CHUNK // len(blocks)) if blocks.is_cpu else _GPU_CHUNK
    return blocks.split(length, 1) if blocks.shape[1] > length else (blocks,)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """The results for the :func:`chunks`, end to end."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)
