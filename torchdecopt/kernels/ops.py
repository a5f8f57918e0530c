"""The kernels as functions of tensors. The functions that call them explain the arguments.

Ask ``library.accepts`` first, of the main input and of all that is written in place. Other inputs may be copied.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, bfloat16, float32, int16, int64, uint8

from torchdecopt.kernels.library import array, call, readable

_BLOCK, _MOST_ROWS = 64, 32  # as in common.h and low_rank.c


def round_modulo(x: Tensor, levels: Tensor, draws: Sequence[Tensor], bits: int) -> tuple[Tensor, Tensor]:
    """See ``ModuloCode.round``."""
    count, (dither, weights) = levels.numel(), (readable(a, float32, _BLOCK) for a in draws)
    numbers, checksums = torch.empty_like(x, dtype=uint8), x.new_empty(levels.shape, dtype=uint8)
    inputs = array(x, float32, count * _BLOCK), readable(levels, int16, count), dither, weights
    call("round_modulo", *inputs, numbers, checksums, count, bits)
    return numbers, checksums


def decode_modulo(
    own: Sequence[Tensor],
    peer: Sequence[Tensor],
    levels: Tensor,
    weights: Tensor,
    checksum_weights: Tensor,
    aims: Sequence[float],
    out: Tensor,
    bits: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """See ``ModuloCode.decode``."""
    (rows, blocks), count = levels.shape, levels.numel()
    inputs = [readable(a, uint8, n) for side in (own, peer) for a, n in ((side[0], count * _BLOCK), (side[1], count))]
    inputs += [
        readable(levels, int16, count),
        readable(weights, float32, rows),
        readable(checksum_weights, float32, _BLOCK),
    ]
    skipped, alike, change = (out.new_empty(rows, blocks, dtype=dtype) for dtype in (torch.bool, torch.bool, int16))
    outputs = array(out, float32, count * _BLOCK), skipped, alike, change
    call("decode_modulo", *inputs, *outputs, rows, blocks, bits, *aims)
    return skipped, alike, change


def first_levels(own: Tensor, peer: Tensor, roots: Tensor, factor: float) -> Tensor:
    """See ``ModuloCode.first_levels``."""
    (rows, tensors), levels = own.shape, roots.new_empty(own.shape, dtype=int16)
    inputs = (
        readable(own, float32, rows * tensors),
        readable(peer, float32, rows * tensors),
        readable(roots, float32, tensors),
    )
    call("first_levels", *inputs, levels, rows, tensors, float(factor))
    return levels


def adapt_all(levels: Tensor, found: Sequence[Tensor], first: Tensor, met: Tensor, counts: list[int]) -> None:
    """See ``ModuloExchange._adapt``. ``counts`` are the tensors' blocks."""
    call("adapt_all", *_adapting(levels, found, first, met, counts, levels.numel()), levels.shape[0], len(counts))


def adapt_window(
    levels: Tensor,
    found: Sequence[Tensor],
    first: Tensor,
    met: Tensor,
    counts: list[int],
    old: Tensor,
    owners: Tensor,
    window: Tensor,
    factor_levels: Tensor,
    factor_owners: Tensor,
) -> None:
    """:func:`adapt_all`, where a ``window`` and the factors have travelled, at the ``old`` levels."""
    (rows, blocks), sent, factors = levels.shape, window.shape[0], factor_owners.shape[0]
    common = _adapting(levels, found, first, met, counts, travelled := rows * (sent + factors))
    of_window = readable(old, int16, travelled), readable(owners, int64, blocks), readable(window, int64, sent)
    of_factors = array(factor_levels, int16, rows * factors), readable(factor_owners, int64, factors)
    scratch = levels.new_empty(2 * len(counts), dtype=torch.int32), levels.new_empty(sent)
    call("adapt_window", *common, *of_window, *of_factors, *scratch, rows, len(counts), blocks, sent, factors)


def project(
    x: Tensor, starts: list[int], shape: tuple[int, int], bases: Sequence[Tensor], random: Sequence[Tensor]
) -> Tensor:
    """See ``Matrices.project``. ``random`` has the directions that stand in for those that are not known."""
    group, u, v, blocks = _group(x, starts, shape, bases)
    stand_ins = (readable(own, float32, basis.shape[2:].numel()) for own, basis in zip(random, bases, strict=True))
    call("project", group, starts, x, u, v, *stand_ins, out := x.new_empty(x.shape[0], blocks, _BLOCK))
    return out


def expand(
    differences: Tensor,
    starts: list[int],
    shape: tuple[int, int],
    bases: Sequence[Tensor],
    random_u: Tensor,
    signs: Tensor,
    out: Tensor,
) -> tuple[Tensor, Tensor]:
    """See ``Matrices.expand``."""
    (group, u, v, blocks), rows = _group(out, starts, shape, bases), out.shape[0]
    inputs = (
        readable(differences, float32, rows * blocks * _BLOCK),
        u,
        v,
        readable(random_u, float32, u.shape[2:].numel()),
    )
    scratch = out.new_empty((u.shape[2] + v.shape[2] + 1) * max(shape), dtype=torch.float64)
    new = torch.empty_like(u), torch.empty_like(v)
    call("expand", group, starts, *inputs, readable(signs, float32, rows), scratch, out, *new)
    return new


def round_moments(blocks: Tensor, out: Tensor) -> Tensor:
    """See ``moment_code._round``."""
    ends, count = blocks.new_empty(*blocks.shape[:2], 2, dtype=int16), blocks.shape[:2].numel()
    call("round_moments", array(blocks, float32, count * _BLOCK), array(out, torch.int8, count * _BLOCK), ends, count)
    return ends


def move_moments(own: Tensor, codes: Tensor, ends: Tensor, weight: Tensor) -> None:
    """See ``moment_code._move``."""
    rows, blocks = own.shape[:2]
    values, weights = rows * blocks * _BLOCK, readable(weight.expand(rows, 1, 1), float32, rows)
    inputs = readable(codes, uint8, values), readable(ends, int16, 2 * rows * blocks), weights
    call("move_moments", array(own, float32, values), *inputs, rows, blocks)


def matrix_means(matrix: Tensor, out: Tensor) -> None:
    """Write the means of the rows, followed by those of the columns."""
    call("matrix_means", array(matrix, float32, matrix.numel()), array(out, float32, sum(matrix.shape)), *matrix.shape)


def give_means(matrix: Tensor, means: Tensor) -> None:
    """See ``FactoredMoments.write``."""
    means = readable(means, float32, sum(matrix.shape))
    call("give_means", array(matrix, float32, matrix.numel()), means, torch.empty_like(means), *matrix.shape)


def round_quantized(values: Tensor, reference: Tensor, top: int) -> tuple[Tensor, Tensor]:
    """See ``BlockCode.round``."""
    rows, blocks, known = values.shape[0], values.shape[1] // _BLOCK, reference.shape[1] // _BLOCK
    inputs = array(values, float32, rows * blocks * _BLOCK), readable(reference, float32, rows * known * _BLOCK)
    numbers = values.new_empty(rows, blocks, _BLOCK, dtype=uint8)
    steps = values.new_empty(rows, blocks, 1, dtype=bfloat16)
    call("round_quantized", *inputs, numbers, steps, rows, blocks, known, top)
    return numbers, steps


def decode_quantized_pair(
    numbers: Tensor, steps: Tensor, difference: Tensor, total: Tensor, top: int, own_first: bool
) -> None:
    """See ``BlockCode.decode_pair``."""
    rows, blocks, summed = difference.shape[0], difference.shape[1] // _BLOCK, total.shape[1] // _BLOCK
    inputs = readable(numbers, uint8, 2 * rows * blocks * _BLOCK), readable(steps, float32, 2 * rows * blocks)
    outputs = array(difference, float32, rows * blocks * _BLOCK), array(total, float32, rows * summed * _BLOCK)
    call("decode_quantized_pair", *inputs, *outputs, rows, blocks, summed, top, own_first)


def pack(codes: Tensor, bits: int) -> Tensor:
    """See ``packing.pack``."""
    rows, length = codes.shape[0], codes.shape[1] // 8
    data = codes.new_empty(rows, bits * length)
    call("pack", array(codes, uint8, rows * 8 * length), data, rows, length, bits)
    return data


def unpack(data: Tensor, bits: int) -> Tensor:
    """See ``packing.unpack``. Only each row of ``data`` need be contiguous."""
    rows, length = data.shape[0], data.shape[1] // bits
    codes = data.new_empty(rows, 8 * length)
    call("unpack", array(data[0], uint8, bits * length), codes, rows, data.stride(0), length, bits)
    return codes


def weighted_sums(blocks: Tensor, weights: Tensor) -> Tensor:
    """``blocks @ weights`` for ``[rows, blocks, 64]`` and ``[64]``. Equal blocks have equal sums, wherever they lie."""
    sums = torch.empty(blocks.shape[:2], dtype=float32, device="cpu")
    inputs = readable(blocks, float32, sums.numel() * _BLOCK), readable(weights, float32, _BLOCK)
    call("weighted_sums", *inputs, sums, sums.numel())
    return sums


def signed_sums(blocks: Tensor, signs: Tensor, block_signs: Tensor, counts: list[int]) -> Tensor:
    """See ``PairMemory.signed_sums``."""
    rows, count = blocks.shape[0], sum(counts)
    inputs = array(blocks, float32, rows * count * _BLOCK), readable(signs, float32, _BLOCK)
    sums = blocks.new_empty(rows, len(counts))
    call("signed_sums", *inputs, readable(block_signs, torch.int8, count), counts, sums, rows, len(counts))
    return sums


def put_blocks(blocks: Tensor, places: Tensor, new: Tensor) -> None:
    """``blocks[:, places] = new``. Only each row of ``new`` need be contiguous."""
    call("put_blocks", *_choosing(blocks, places, new))


def take_blocks(blocks: Tensor, places: Tensor, out: Tensor) -> None:
    """Write ``blocks[:, places]`` to ``out``, of which only each row need be contiguous."""
    call("take_blocks", *_choosing(blocks, places, out))


def add_and_average(x: Tensor, mean: Tensor, move: Tensor, weight: float) -> None:
    """``x += move`` and ``mean.lerp_(move, weight)``."""
    torch.autograd.graph.increment_version(x)  # it may be a view of a parameter
    call("add_and_average", *(array(a, float32, x.numel()) for a in (x, mean, move)), x.numel(), float(weight))


def same_bits(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors of one shape are equal, bit for bit."""
    return bool(call("same_bytes", array(a, float32, b.numel()), array(b, float32, a.numel()), a.nbytes))


def store(to: Tensor, source: Tensor) -> None:
    """``to.copy_(source)``, for a copy that will have left the cache before it is read."""
    call("store", array(to, float32, source.numel()), array(source, float32, to.numel()), to.numel())


def move_unedited(x: Tensor, recorded: Tensor, move: Tensor) -> bool:
    """Add ``move`` to the entries of ``x`` and ``recorded`` on which the two agree. Returns whether that is all."""
    torch.autograd.graph.increment_version(x)  # it may be a view of a parameter
    return bool(call("move_unedited", *(array(a, float32, x.numel()) for a in (x, recorded, move)), x.numel()))


def lerp_and_record(x: Tensor, recorded: Tensor, weight: float, out: Tensor) -> None:
    """Write ``torch.lerp(x, recorded, weight)`` to ``out``, and then ``x`` to ``recorded``."""
    call("lerp_and_record", *(array(a, float32, x.numel()) for a in (x, recorded, out)), x.numel(), float(weight))


def before_tracked_step(rows: Sequence[Tensor], of_mean: float, of_centre: float, of_lead: float) -> None:
    """See ``TrackedRule.before_step``. The ``rows`` are x, g, their two means, h, the centre and the lead."""
    torch.autograd.graph.increment_version(x := rows[0])  # it may be a view of a parameter
    call("before_tracked_step", *(array(a, float32, x.numel()) for a in rows), x.numel(), of_mean, of_centre, of_lead)


def _choosing(blocks: Tensor, places: Tensor, part: Tensor) -> list[Tensor | int]:
    """The arguments of both kernels that copy between ``blocks[:, places]`` and ``part``."""
    (rows, count), chosen = blocks.shape[:2], places.shape[0]
    inputs = array(blocks, float32, part.shape[0] * count * _BLOCK), readable(places, int64, chosen)
    return [*inputs, array(part[0], float32, chosen * _BLOCK), rows, count, chosen, part.stride(0)]


def _adapting(
    levels: Tensor, found: Sequence[Tensor], first: Tensor, met: Tensor, counts: list[int], travelled: int
) -> list[Tensor | list[int]]:
    """The arguments with which both kernels for levels begin."""
    rows, dtypes = levels.shape[0], (torch.bool, torch.bool, int16)
    inputs = [readable(part, dtype, travelled) for part, dtype in zip(found, dtypes, strict=True)]
    inputs += [readable(first, int16, rows * len(counts)), readable(met, torch.bool, rows)]
    return [array(levels, int16, rows * sum(counts)), *inputs, counts]


def _group(
    values: Tensor, starts: list[int], shape: tuple[int, int], bases: Sequence[Tensor]
) -> tuple[list[int], Tensor, Tensor, int]:
    """The fields of low_rank.c's ``Group``, the two bases, and the blocks that a row's factors take."""
    (rows, width), (short, long), (u_rows, v_rows) = values.shape, sorted(shape), (basis.shape[2] for basis in bases)
    if not 0 < u_rows <= v_rows <= _MOST_ROWS - u_rows or max(starts) + short * long > width:
        raise AssertionError(f"no kernel has {u_rows} and {v_rows} directions for a matrix at {max(starts)} of {width}")
    array(values, float32, rows * width)
    u, v = (
        readable(a, float32, rows * len(starts) * n)
        for a, n in zip(bases, (u_rows * short, v_rows * long), strict=True)
    )
    blocks = len(starts) * math.ceil((v_rows * short + u_rows * long) / _BLOCK)
    return [rows, len(starts), *shape, u_rows, v_rows, width], u, v, blocks
