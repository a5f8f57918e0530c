"""The modulo code: two workers learn how their values differ, and neither keeps a copy of the other's.

Their values are close, so only the low bits need travel. For a block of 64 values, both know the ``cell`` of a grid
and draw the same dither ``u``::

    n = round(x / cell + u);   send n mod 2^bits, and a checksum of n
    k = n_peer − n, read modulo 2^bits;   x_peer − x ≈ k · cell

That is unbiased, and it is zero where the two agree. If the checksum shows that a difference was too large to
be read, both skip the block and widen its cell. Otherwise the cell follows the size of ``k``.

The idea is Moniqua's (Lu and De Sa, 2020).
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdecopt.kernels import library, ops
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.codec import BLOCK, SAME_SIZE, chunks, joined
from torchdecopt.network.compression.exact_products import weighted_sums
from torchdecopt.network.compression.packing import Fields
from torchdecopt.network.scratch import temporary

# A cell is kept as its level: the leading 12 bits of its float32, which are 16 to an octave. Levels change by whole
# numbers, so two peers agree on them whatever their hardware. 0 stands for a cell that is not known yet, and a
# negative level marks a block that was skipped last time.
OCTAVE = 16
_LEVEL_SHIFT = 19
_LOWEST, _HIGHEST = 27 * OCTAVE, 227 * OCTAVE
# By the bits of a value: the cell to aim for, over the root mean square of a block's differences and over the largest.
_AIMS = {3: (1.4, 0.45), 4: (0.8, 0.27), 5: (0.5, 0.17)}
_FIRST_CELLS = {3: 1.2, 4: 1.6, 5: 3.0}  # over that root mean square, where little is known of it


@dataclass(frozen=True)
class Modulo:
    """Sends about 3 bits a value to one peer at a time, and keeps no copy of the model. It needs ``local_steps``.

    Only the low bits of each value travel, on a grid that follows how far the two peers are apart. The workers' mean
    is kept, and a value on which they agree stays exactly as it is. On a graph in which a worker has several
    neighbours, it meets them in turn. A budget of ``bits=`` sends a part of the model in this code.

    >>> x = torch.zeros(4, 1, requires_grad=True)
    >>> opt = DecentralizedSGD([x], InProcessBackend(Topology.one_peer(4)), lr=0.001, codec=Modulo())
    >>> x.data += torch.tensor([[0.0], [1.0], [2.0], [5.0]])
    >>> for _ in range(100):
    ...     x.grad = torch.zeros_like(x)
    ...     opt.step()
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2., 2.])

    Reference: Lu and De Sa, Moniqua: Modulo quantized communication in decentralized SGD, 2020.
    """

    def __repr__(self) -> str:
        return "Modulo()"


class DefaultModulo(Modulo):
    """The code where the user has named none. A run that was saved under ``Quantize()`` then goes on under that."""


class Residues(NamedTuple):
    """One side of an exchange.

    Attributes:
        numbers: ``[rows, blocks, 64]`` bytes, whose low bits are ``n mod 2^bits``. Decoding ignores the others.
        checksums: ``[rows, blocks]`` bytes.
        sums: ``[rows, tensors]``, exact sums of each tensor's values under random signs. Their difference gives the
            scale of a tensor's differences before any cell is known.
    """

    numbers: Tensor
    checksums: Tensor
    sums: Tensor


class Differences(NamedTuple):
    """What decoding has found out about each block, ``[rows, blocks]``.

    Attributes:
        skipped: whether a difference was out of reach.
        alike: whether all that were read are zero.
        change: what to add to the level of a block that was not skipped.
    """

    skipped: Tensor
    alike: Tensor
    change: Tensor


class ModuloCode:
    """Blocks of values as ``bits`` bits each and a checksum, followed by so many exact ``sums``."""

    def __init__(self, bits: int, dtype: torch.dtype, sums: int) -> None:
        self._bits, self.dtype, self._sums = bits, dtype, sums

    @staticmethod
    def block_bytes(bits: int) -> int:
        """The size of one block."""
        return BLOCK * bits // 8 + 1

    def size(self, n: int) -> int:
        """The bytes of a row."""
        return n * self._bits // 8 + packing.aligned(n // BLOCK) + packing.aligned(self._sums * self.dtype.itemsize)

    def round(self, blocks: Tensor, levels: Tensor, number: int) -> tuple[Tensor, Tensor]:
        """The numbers and the checksums of ``[rows, blocks, 64]`` values. The exchange's ``number`` seeds both."""
        dither, weights = _draws(number, self.dtype, blocks.device)
        if library.accepts(blocks):
            return ops.round_modulo(blocks, levels, (dither, weights), self._bits)
        factors = _cells(levels, self.dtype).reciprocal_().nan_to_num_(0, 0, 0)
        numbers, sums = blocks.new_empty(blocks.shape, dtype=torch.int8), []
        weights = weights.short()  # a checksum needs only the low 16 bits of its sum, so overflow does no harm
        # Adding this rounds to a whole number, which then stands in the float's low bits. Where x / cell is too large
        # for that, those bits count x's own roundings instead: no difference is missed, so no cell stays too fine.
        shift = 1.5 / torch.finfo(self.dtype).eps
        for x, factor, out in zip(*map(chunks, (blocks, factors, numbers)), strict=True):
            n = torch.addcmul(dither, x, factor, out=temporary("rounded", x.shape, x)).add_(shift)
            low = temporary("low bits", x.shape, weights).copy_(n.view(SAME_SIZE[self.dtype]))
            out.copy_(low)
            sums.append(low.mul_(weights).sum(2, dtype=torch.int16))
        # The numbers themselves tell the sum's low bits, so the checksum is the byte above those.
        checksums = joined(sums).bitwise_right_shift_(self._bits).to(torch.uint8)
        return numbers.view(torch.uint8).bitwise_and_(2**self._bits - 1), checksums

    def pack(self, codes: Residues) -> list[Tensor]:
        """The fields of a message."""
        return [packing.pack(codes.numbers.flatten(1), self._bits), codes.checksums.flatten(1), codes.sums.flatten(1)]

    def unpack(self, fields: Fields, n: int) -> Residues:
        """The inverse of :meth:`pack`, for rows of ``n`` values."""
        numbers = packing.unpack_unmasked(fields.take(n * self._bits // 8, torch.uint8), self._bits)
        checksums = fields.take(n // BLOCK, torch.uint8)
        return Residues(numbers.view(len(numbers), n // BLOCK, BLOCK), checksums, fields.take(self._sums, self.dtype))

    def decode(
        self, own: Residues, peer: Residues, levels: Tensor, weights: Tensor, number: int, out: Tensor
    ) -> Differences:
        """Write ``|weight| · (x_peer − x)`` to ``out``, which is zero in the blocks that are skipped.

        Args:
            peer: is overwritten.
            weights: ``[rows, 1, 1]``, negative for one worker of each pair. Both then read the same ``k``.
        """
        checksum_weights, found = _draws(number, self.dtype, out.device)[1], []
        if library.accepts(out):
            aims = [aim**2 for bits in (self._bits, 3) for aim in _AIMS[bits]]
            return Differences(*ops.decode_modulo(own, peer, levels, weights, checksum_weights, aims, out, self._bits))
        spare, signs = 2 ** (8 - self._bits), weights.sign().to(torch.int8)
        # In a byte's leading bits, k wraps and takes its sign by itself.
        scaled = peer.numbers.view(torch.int8).sub_(own.numbers.view(torch.int8)).mul_(signs * spare)
        expected = (peer.checksums - own.checksums).view(torch.int8).mul_(signs[..., 0])
        for codes, k in zip(chunks(scaled), chunks(out), strict=True):
            sums = weighted_sums(k.copy_(codes), checksum_weights)
            squares = torch.square(k, out=temporary("rounded", k.shape, k))
            # Squares are ordered as their bits are, and a CPU finds the largest of whole numbers twice as fast.
            found.append((sums, squares.sum(2), squares.view(SAME_SIZE[self.dtype]).amax(2).view(self.dtype)))
        sums, total, largest = map(joined, zip(*found, strict=True))
        # The checksums may differ by one more, which the sums' low bits have carried.
        skipped = (expected - sums.int().bitwise_right_shift_(8).to(torch.int8)).view(torch.uint8) > 1
        mean, largest = total.div_(BLOCK * spare**2), largest.div_(spare**2)
        mean = mean.square().div_(mean + 0.25)  # without the dither's own share
        ratio = _squared_aim(self._bits, mean, largest)
        # Where the cell is too wide, most of k is the dither's noise, and a whole move would take the peers apart.
        trust = _root((ratio if self._bits == 3 else _squared_aim(3, mean, largest)).clamp(max=1))
        out.mul_(_cells(levels, self.dtype).mul_(weights / spare).mul_(trust.masked_fill_(skipped, 0)[..., None]))
        change = _levels(ratio).sub_(127 * OCTAVE - 1).bitwise_right_shift_(1).clamp_(-OCTAVE // 2, OCTAVE)
        return Differences(skipped, total == 0, change)

    def first_levels(self, own: Residues, peer: Residues, roots: Tensor) -> Tensor:
        """``[rows, tensors]``: the level that the ``sums`` suggest for each tensor, given its size's root."""
        if library.accepts(roots):
            return ops.first_levels(own.sums, peer.sums, roots, _FIRST_CELLS[self._bits])
        cells = (peer.sums - own.sums).abs_().mul_(_FIRST_CELLS[self._bits] / roots).nan_to_num_(0)
        levels = _levels(cells).clamp_(max=_HIGHEST)
        return levels.masked_fill_(levels < _LOWEST, 0)


def next_levels(levels: Tensor, found: Differences, first: Tensor) -> Tensor:
    """A skipped block's cell doubles. If it is skipped again, it grows fourfold, and at least to the ``first``.

    A block in which the peers agree may wake at any time, as a rare token's row does, so it stays near the ``first``.
    """
    size = levels.abs()
    change = found.change.masked_fill(found.alike & (size < first - OCTAVE), 0)
    widened = torch.where(levels < 0, torch.maximum(size + 2 * OCTAVE, first), size + OCTAVE)
    return torch.where(found.skipped, widened.neg_(), size.add_(change))


def known_levels(levels: Tensor, first: Tensor) -> Tensor:
    """Cells that are not known, or have shrunk to nothing, start from the ``first``."""
    return torch.where(levels.abs() < _LOWEST, first, levels.clamp(-_HIGHEST, _HIGHEST))


def random_signs(*shape: int) -> Tensor:
    """±1 on the CPU, the same on every worker."""
    words = np.random.PCG64(math.prod(shape)).random_raw(math.prod(shape))  # NumPy keeps this stream unchanged
    return torch.from_numpy((words & 1).astype(np.int8) * 2 - 1).view(shape)


def _squared_aim(bits: int, mean: Tensor, largest: Tensor) -> Tensor:
    """Over the present cell, given the ``mean`` and the ``largest`` of a block's ``k²``."""
    of_mean, of_largest = _AIMS[bits]
    return torch.maximum(mean * of_mean**2, largest * of_largest**2)


def _root(squares: Tensor) -> Tensor:
    """The same on every worker. On a CPU, the last bit of torch's float32 root depends on the processor."""
    return squares.double().sqrt_().to(squares.dtype) if squares.is_cpu else squares.sqrt()


def _cells(levels: Tensor, dtype: torch.dtype) -> Tensor:
    return levels.abs().int().bitwise_left_shift_(_LEVEL_SHIFT).view(torch.float32).to(dtype)[..., None]


def _levels(cells: Tensor) -> Tensor:
    return (cells.float().view(torch.int32) >> _LEVEL_SHIFT).short()


@lru_cache(maxsize=4)
def _draws(number: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The dither of an exchange, and its checksum's weights.

    The dither is evenly spread over a block, and from one number to the next. The weights are from 2 to 31, so that the
    sums are exact in float32. They change, or two values whose wraps cancel would pass every time, and gossip would
    hold them far apart.
    """
    dither = (np.arange(BLOCK) * 40503 + number * 27145) % 65536 / 65536
    weights = np.random.PCG64(number).random_raw(BLOCK) % 30 + 2.0
    with torch.inference_mode(False):
        return torch.from_numpy(dither).to(device, dtype), torch.from_numpy(weights).to(device, dtype)
