"""Lossy codes for messages: a few bits a value, on a scale that each block of values has to itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.packing import Fields

BLOCK = 64  # values to a scale; with a bfloat16 scale that adds a quarter of a bit to each
MOST_BITS = 16
_CHUNK = 1 << 14  # blocks
_GAUSSIAN_STEP = 0.9957  # between four even levels, in standard deviations: the least squared error (Max, 1960)
_PEAKED = 3.5  # largest over typical magnitude, above which levels that include the largest do better


@dataclass(frozen=True)
class Quantize:
    """Sends ``bits`` bits a value, packed, and one scale per block of 64 values of a tensor.

    What is coded is a value's difference from a copy that sender and receiver both hold, so what rounding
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


class Blocks:
    """Tensors of the given ``sizes`` end to end, each padded with zeros to whole blocks."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes, self._padded = list(sizes), [-(-size // BLOCK) * BLOCK for size in sizes]
        self.width = sum(self._padded)
        self._starts = [0, *accumulate(self._padded)][:-1]
        self._cuts = [part for size, full in zip(sizes, self._padded, strict=True) for part in (size, full - size)]
        spans = zip(self._starts, sizes, self._padded, strict=True)
        self._gaps = torch.cat([torch.arange(start + size, start + full) for start, size, full in spans])

    def views(self, padded: Tensor) -> list[Tensor]:
        """Each tensor's columns of ``[rows, width]``."""
        return list(padded.split(self._cuts, 1)[::2])

    def clear_gaps(self, padded: Tensor) -> None:
        """Zero the padding."""
        self._gaps = self._gaps.to(padded.device)
        padded.index_fill_(1, self._gaps, 0)

    def pad(self, rows: Tensor, out: Tensor) -> Tensor:
        """Write ``[rows, Σ sizes]`` to ``[rows, width]``."""
        torch._foreach_copy_(self.views(out), rows.split(self.sizes, 1))
        self.clear_gaps(out)
        return out

    def unpad(self, padded: Tensor) -> Tensor:
        """The inverse of :meth:`pad`, as a new tensor."""
        return torch.cat(self.views(padded), 1)

    def columns(self, chosen: Sequence[int], device: torch.device) -> Tensor:
        """The padded columns of the ``chosen`` tensors."""
        return torch.cat([torch.arange(self._padded[k], device=device) + self._starts[k] for k in chosen])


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

    def __init__(self, bits: int, dtype: torch.dtype) -> None:
        self._bits, self._dtype, self._top = bits, dtype, 2 ** (bits - 1) - 1
        # bfloat16 has float32's range. Its few digits do no harm, since the sender divides by the rounded step.
        self._step_dtype = torch.float64 if dtype == torch.float64 else torch.bfloat16

    def size(self, n: int) -> int:
        """The bytes of a row."""
        return n * self._bits // 8 + packing.aligned(n // BLOCK * self._step_dtype.itemsize)

    def encode(self, values: Tensor) -> list[Tensor]:
        """The fields of a message. ``values`` is used up."""
        return self.pack(self.round(values))

    def round(self, values: Tensor) -> Codes:
        """The first half of :meth:`encode`."""
        blocks = values.view(len(values), -1, BLOCK)
        numbers = torch.empty_like(blocks, dtype=torch.uint8 if self._bits <= 8 else torch.int32)
        # The cast to whole numbers rounds down, so the offset has the half that makes it the nearest level.
        offset = values.new_full((BLOCK,), 4 if self._bits == 2 else self._top + 0.5)
        signed = numbers.view(torch.int8) if self._bits < 8 else numbers  # a CPU casts to that nine times as fast
        pieces = zip(chunks(blocks), chunks(signed), strict=True)
        steps = torch.cat([self._quantize(chunk, offset, out) for chunk, out in pieces], 1)
        if self._bits == 2:  # from half steps to the levels: ±1/2 and ±3/2, or 0 and ±1
            numbers.sub_((steps >= 0).to(torch.uint8)).bitwise_right_shift_(1)
        return Codes(numbers, steps)

    def pack(self, codes: Codes) -> list[Tensor]:
        """The second half of :meth:`encode`."""
        numbers, steps = codes.numbers.flatten(1), codes.steps.flatten(1)
        if self._bits <= 8:
            return [packing.pack(numbers, self._bits), steps]
        return [numbers.to(torch.uint8), packing.pack((numbers >> 8).to(torch.uint8), self._bits - 8), steps]

    def _quantize(self, blocks: Tensor, offset: Tensor, out: Tensor) -> Tensor:
        steps = torch.maximum(blocks.amax(2, keepdim=True), blocks.amin(2, keepdim=True).neg_())
        if self._bits == 2:
            typical = torch.linalg.vector_norm(blocks, dim=2, keepdim=True).div_(math.sqrt(BLOCK))
            even = (steps < _PEAKED * typical) & typical.isfinite()
            steps = torch.where(even, typical.mul_(-_GAUSSIAN_STEP), steps)
        else:
            steps /= self._top
        steps = steps.to(self._step_dtype)
        factor = ((2 if self._bits == 2 else 1) / steps.to(self._dtype)).nan_to_num_(0, 0, 0)
        highest = 7 if self._bits == 2 else 2 * self._top
        out.copy_(torch.addcmul(offset, blocks, factor, out=blocks).clamp_(0, highest))
        return steps

    def decode(self, fields: Fields, out: Tensor) -> Tensor:
        """Write a message's values to ``out``."""
        levels, steps = self._levels(self._unpack(fields, out.new_empty(out.shape, dtype=torch.uint8)))
        out.view(levels.shape).copy_(levels).mul_(steps)
        return out

    def decode_pair(self, own: Codes, peer: Fields, weight: Tensor, difference: Tensor, total: Tensor) -> None:
        """Write ``weight (peer − own)`` to ``difference``, and add ``weight (peer + own)`` to ``total``.

        Both peers get the same bits. ``own`` is used up. ``total`` may be the narrower, and takes the leading values.
        """
        mine, my_steps = self._levels(own)
        # The peer's codes wait in the last bytes of the result, which overwrites each only after it has been read.
        room = difference.view(torch.uint8)[:, -difference.shape[1] :]
        theirs, their_steps = self._levels(self._unpack(peer, room))
        inputs = map(chunks, (mine, my_steps * weight, theirs, their_steps * weight, difference.view(mine.shape)))
        totals, spare = chunks(total.view(len(total), -1, BLOCK)), None
        for k, (a, a_steps, b, b_steps, out) in enumerate(zip(*inputs, strict=True)):
            if spare is None or spare[0].shape != a.shape:
                spare = my_steps.new_empty(2, *a.shape).unbind()
            torch.sub(spare[1].copy_(b).mul_(b_steps), spare[0].copy_(a).mul_(a_steps), out=out)
            if k < len(totals):
                both = spare[0].add_(spare[1])
                totals[k].add_(both if both.shape == totals[k].shape else both[:, : totals[k].shape[1]])

    def _unpack(self, fields: Fields, numbers: Tensor) -> Codes:
        n = numbers.shape[1]
        data, steps = fields.take(n * self._bits // 8, torch.uint8), fields.take(n // BLOCK, self._step_dtype)
        if self._bits > 8:
            numbers = packing.unpack(data[:, n:], self._bits - 8, numbers).int().mul_(256).add_(data[:, :n])
        else:
            packing.unpack(data, self._bits, numbers)
        return Codes(numbers.view(len(data), -1, BLOCK), steps[..., None])

    def _levels(self, codes: Codes) -> tuple[Tensor, Tensor]:
        """The numbers, centred on zero in place, and the factor that makes each block's values of them."""
        levels, steps = codes.numbers if self._bits > 8 else codes.numbers.view(torch.int8), codes.steps.to(self._dtype)
        if self._bits > 2:
            return levels.sub_(self._top), steps
        return torch.add(-2 - (steps < 0).to(torch.int8), levels, alpha=2, out=levels), steps / 2


def chunks(blocks: Tensor) -> Sequence[Tensor]:
    """Runs of blocks that stay in a CPU's cache while they are worked on."""
    return blocks.split(max(1, _CHUNK // len(blocks) * (1 if blocks.is_cpu else 16)), 1)
