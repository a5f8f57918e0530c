"""The code for second moments, which span many orders of magnitude and need few digits."""

from functools import partial

import torch
from torch import Tensor

from torchdecopt.kernels import library, ops
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.codec import BLOCK, chunks, joined
from torchdecopt.network.compression.packing import Fields
from torchdecopt.network.scratch import temporary

_chunks = partial(chunks, times=2)  # this code makes many calls for each
_BITS = 4
_LEVELS = 2**_BITS - 1  # and the code 0, for zero
_OCTAVE = 2.0**23  # a float32's bits, read as a whole number, grow by this much when it doubles
_RANGE = 24 * _OCTAVE  # below a block's largest second moment; smaller ones count as zero
_INFINITE = 255 * _OCTAVE
_END_UNIT = 2.0**16  # a block's two ends travel as their leading 16 bits


class LogCode:
    """Second moments, ``[rows, n]`` of whole blocks, as 4 bits of their logarithm within each block's range.

    The logarithm is the number's own bits in float32, which is right to a tenth of an octave and costs nothing.
    A block of NaN stands for a parameter whose optimizer has no state yet.
    """

    def size(self, n: int) -> int:
        """The bytes of a row."""
        return n * _BITS // 8 + packing.aligned(n // BLOCK * 4)

    def encode(self, moments: Tensor) -> list[Tensor]:
        """The fields of a message."""
        blocks = moments.view(len(moments), -1, BLOCK)
        codes = blocks.new_empty(blocks.shape, dtype=torch.int8)
        if library.accepts(blocks):
            ends = ops.round_moments(blocks, codes)
        else:
            ends = joined([_round(chunk, out) for chunk, out in zip(_chunks(blocks), _chunks(codes), strict=True)])
        return [packing.pack(codes.view(torch.uint8).flatten(1), _BITS), ends.flatten(1)]

    def estimate(self, message: Tensor, own: Tensor) -> Tensor:
        """The moments in a ``message``. Where the receiver's ``own`` have the same code, they are the best guess.

        So moments that agree stay as they are, and rounding does not build up from one exchange to the next.
        """
        estimates = own.clone(memory_format=torch.contiguous_format)
        self.move_towards(message, estimates, own.new_ones(1, 1, 1))
        return estimates

    def move_towards(self, message: Tensor, own: Tensor, weight: Tensor) -> None:
        """Move ``own`` by ``weight``, ``[rows, 1, 1]``, towards the :meth:`estimate`."""
        fields = Fields(message)
        data, n = fields.take(own.shape[1] * _BITS // 8, torch.uint8), own.shape[1]
        ends = fields.take(n // BLOCK * 2, torch.int16).reshape(len(own), -1, 2)
        codes = packing.unpack(data, _BITS).view(len(own), -1, BLOCK)
        if library.accepts(own):
            return ops.move_moments(own.view(codes.shape), codes, ends, weight)
        for chunk, its_codes, its_ends in zip(*map(_chunks, (own.view(codes.shape), codes, ends)), strict=True):
            _move(chunk, its_codes, its_ends, weight)


def _round(blocks: Tensor, out: Tensor) -> Tensor:
    """Write the codes to ``out``, and return the blocks' ends."""
    logs = _logarithms(blocks)
    high = logs.amax(2, keepdim=True)
    floor = (high - _RANGE).clamp_(min=0)
    above = torch.sub(logs, floor, out=temporary("moment codes", logs.shape, logs))
    low = torch.threshold_(above, 0, _RANGE).amin(2, keepdim=True).add_(floor)
    ends = torch.cat([low, high], 2).div_(_END_UNIT).clamp_(max=2**15 - 1).to(torch.int16)
    out.copy_(_codes(logs, *_grid(ends), _LEVELS))
    return ends


def _move(own: Tensor, codes: Tensor, ends: Tensor, weight: Tensor) -> None:
    """Move the entries of ``own`` whose code is another by ``weight``, towards what the ``codes`` stand for."""
    zero, step = _grid(ends)
    own_codes = _codes(_logarithms(own), zero, step, _LEVELS + 1)  # above the range, a code that no sender has
    codes = temporary("moment codes", codes.shape, step).copy_(codes)
    finite = ends[..., 1:] < _INFINITE / _END_UNIT
    weights = own_codes.ne_(codes).to(own.dtype).mul_(weight * finite)
    logs = torch.threshold_(codes, 0, -_INFINITE).mul_(step).add_(zero).clamp_(0, _INFINITE - _OCTAVE)
    bits = temporary("moment bits", logs.shape, logs).view(torch.int32).copy_(logs)
    own.lerp_(bits.view(torch.float32).to(own.dtype), weights)


def _logarithms(blocks: Tensor) -> Tensor:
    """In the thread's scratch memory."""
    blocks = blocks.float()
    magnitudes = torch.abs(blocks, out=temporary("moment bits", blocks.shape, blocks))
    return temporary("logarithms", blocks.shape, blocks).copy_(magnitudes.view(torch.int32))


def _grid(ends: Tensor) -> tuple[Tensor, Tensor]:
    """Where the code 0 lies, and the step. The ends were rounded down, which must stay within half a step."""
    low, high = (ends * _END_UNIT).float().split(1, 2)
    step = ((high - low) / (_LEVELS - 1)).clamp_(min=4 * _END_UNIT)
    return low - step, step


def _codes(logs: Tensor, zero: Tensor, step: Tensor, highest: int) -> Tensor:
    """In place."""
    return logs.sub_(zero).div_(step).round_().clamp_(0, highest)
