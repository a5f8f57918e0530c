"""What the modulo code remembers of each link: a cell for each block and, under a budget, a few directions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdecopt.flat import Flat
from torchdecopt.kernels import library, ops
from torchdecopt.network.compression.codec import BLOCK
from torchdecopt.network.compression.exact_products import weighted_sums
from torchdecopt.network.compression.low_rank import Bases, Matrices, negligible_size
from torchdecopt.network.compression.modulo import random_signs
from torchdecopt.network.scratch import Recent

GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread as evenly as can be


class Portion(NamedTuple):
    """What one message holds of some tensors.

    Attributes:
        bits: of a coded value.
        rank: of the matrices' factors; 0 for none.
        window: so many blocks of the vectors, and so many of the matrices. They take turns.
    """

    bits: int
    rank: int
    window: tuple[int, int]


class Tables(NamedTuple):
    """Random signs for a block's values and for the blocks; each block's tensor; each tensor's blocks.

    Attributes:
        roots: of the tensors' sizes. They go into the cells, so Python takes them, which rounds alike everywhere.
        loose: the blocks that matrices do not fill: those of vectors, and those with padding.
    """

    signs: Tensor
    block_signs: Tensor
    owners: Tensor
    counts: Tensor
    roots: Tensor
    loose: Tensor


@dataclass
class PairState:
    """What the two ends of a link share. A tensor has a row for each hosted worker and stream.

    Attributes:
        levels, factor_levels: the cells of the tensors' own blocks, and of their factors'.
        bases: for each group of matrices.
        starts: where the next window begins, among the blocks of the vectors and among those of the matrices.
    """

    levels: Tensor
    factor_levels: Tensor
    bases: list[Bases]
    rank: int
    starts: list[int]


class PairMemory:
    """For tensors of these ``shapes``, which lie end to end in whole blocks.

    None of it is part of the model. If both ends of a link forget it, they learn it again in a few exchanges.

    Args:
        like: ``[hosted workers, 0]``, of the rows' dtype and device.
        negligible: the size up to which a matrix counts as a vector.

    Attributes:
        blocks: the number that the vectors have, and the number that the matrices have.
        counts: each tensor's blocks.
        owners: each block's tensor, on the CPU.
        links: by the name of their matching.
    """

    def __init__(self, shapes: Sequence[Sequence[int]], like: Tensor, negligible: int) -> None:
        self.flat, self.like = Flat([math.prod(shape) for shape in shapes], BLOCK), like
        self.matrices, self.links = Matrices.among(shapes, self.flat, negligible), dict[str, PairState]()
        counts = torch.tensor(self.flat.starts, device="cpu").diff() // BLOCK
        self.counts, self.owners = counts.tolist(), torch.repeat_interleave(counts.int())
        self._in_matrices = [k for group in self.matrices for k in group.members]
        of_matrices = int(counts[self._in_matrices].sum())
        self.blocks = len(self.owners) - of_matrices, of_matrices
        self._factor_owners = Recent[Tensor]()

    @staticmethod
    def of_model(shapes: Sequence[Sequence[Sequence[int]]], like: Tensor) -> list["PairMemory"]:
        """One for each part of a model, given the ``shapes`` in each."""
        negligible = negligible_size(shape for own in shapes for shape in own)
        return [PairMemory(own, like, negligible) for own in shapes]

    @cached_property
    def tables(self) -> Tables:
        """On the rows' device."""
        with torch.inference_mode(False):
            like, device = self.like, self.like.device
            signs = random_signs(BLOCK).to(like), random_signs(len(self.owners)).to(device)
            owners, counts = self.owners.to(device, torch.int64), like.new_tensor(self.counts, dtype=torch.int64)
            roots = like.new_tensor([math.sqrt(size) for size in self.flat.sizes])
            filled, ends = {k: self.flat.sizes[k] for k in self._in_matrices}, enumerate(pairwise(self.flat.starts))
            loose = [b for k, (start, stop) in ends for b in range((start + filled.get(k, 0)) // BLOCK, stop // BLOCK)]
            return Tables(*signs, owners, counts, roots, like.new_tensor(loose, dtype=torch.int64))

    def signed_sums(self, blocks: Tensor) -> Tensor:
        """``[rows, tensors]``: the sum of each tensor's values, under signs that all workers share."""
        tables = self.tables
        if library.accepts(blocks):
            return ops.signed_sums(blocks, tables.signs, tables.block_signs, self.counts)
        of_blocks = weighted_sums(blocks, tables.signs).mul_(tables.block_signs)
        lengths = tables.counts.expand(len(blocks), -1).contiguous()
        return torch.segment_reduce(of_blocks, "sum", lengths=lengths, axis=1, unsafe=True)

    def factor_blocks(self, rank: int) -> int:
        """What the factors of all matrices take."""
        return sum(len(group.members) * group.blocks(rank) for group in self.matrices)

    def factor_owners(self, rank: int) -> Tensor:
        """The tensor of each of those blocks, on the CPU."""

        def build() -> Tensor:
            counts = [group.blocks(rank) for group in self.matrices for _ in group.members]
            members, repeats = (torch.tensor(a, dtype=torch.int64, device="cpu") for a in (self._in_matrices, counts))
            return members.repeat_interleave(repeats)

        return self._factor_owners.get(rank, build)

    def window(self, starts: Sequence[int], counts: Sequence[int]) -> Tensor | None:
        """So many blocks of each kind, from these places in their order, on the CPU. ``None`` if that is all."""
        if tuple(counts) == self.blocks:
            return None
        runs = []
        for order, total, start, count in zip(self._orders, self.blocks, starts, counts, strict=True):
            start %= max(1, total)
            runs += [order[a:b] for a, b in ((start, start + count), (0, start + count - total)) if b > a]
        if not runs:
            return self.owners[:0].long()
        return (runs[0] if len(runs) == 1 else torch.cat(runs)).long()

    def link(self, name: str, phase: float, streams: int, rank: int) -> PairState:
        """A link's state, with room for that ``rank``. A new one starts its window at ``phase``, from 0 to 1."""
        if name not in self.links:
            levels = self.like.new_zeros(len(self.like) * streams, len(self.owners), dtype=torch.int16)
            starts = [int(phase * count) for count in self.blocks]
            self.links[name] = PairState(levels, levels[:, :0], self._bases(0, len(levels), None), 0, starts)
        if (state := self.links[name]).rank != rank:
            old, new = (self.factor_owners(own).to(self.like.device) for own in (state.rank, rank))
            coarsest = state.levels.new_zeros(len(state.levels), len(self.flat.sizes), dtype=torch.int32)
            coarsest.scatter_reduce_(1, old.expand_as(state.factor_levels), state.factor_levels.abs().int(), "amax")
            state.factor_levels, state.rank = coarsest[:, new].short(), rank
            state.bases = self._bases(rank, len(state.levels), state.bases)
        return state

    def export(self, prefix: str) -> tuple[dict[str, list[int]], dict[str, Tensor]]:
        """By link, its streams, rank and window; and by link and name, tensors with a row for each hosted worker."""
        numbers, tensors, workers = {}, dict[str, Tensor](), len(self.like)
        for name, state in self.links.items():
            numbers[name] = [len(state.levels) // workers, state.rank, *state.starts]
            tensors |= {
                f"{prefix}/{name}/{key}": rows.unflatten(0, (workers, -1)) for key, rows in _tensors(state).items()
            }
        return numbers, tensors

    def load(self, numbers: Mapping[str, Sequence[int]], prefix: str, read: Callable[[str, Tensor], Tensor]) -> None:
        """The inverse of :meth:`export`. ``read`` takes a tensor's key, and one that it must be like."""
        for name, (streams, rank, *starts) in numbers.items():
            state = self.link(name, 0, streams, rank)
            state.starts = starts
            for key, rows in _tensors(state).items():
                by_worker = rows.unflatten(0, (len(self.like), streams))
                by_worker.copy_(read(f"{prefix}/{name}/{key}", by_worker))

    @cached_property
    def _orders(self) -> list[Tensor]:
        """Any run of such an order is spread evenly over the tensors, which keeps each one's cells up to date."""
        in_matrix = torch.isin(self.owners, torch.tensor(self._in_matrices, dtype=torch.int32, device="cpu"))
        orders = []
        for blocks in (mask.nonzero()[:, 0].int() for mask in (~in_matrix, in_matrix)):
            count = max(1, len(blocks))
            stride = next(k for k in range(round(GOLDEN * count), count + 1) if math.gcd(k, count) == 1)
            orders.append(blocks[torch.arange(len(blocks), device="cpu") * stride % count])
        return orders

    def _bases(self, rank: int, rows: int, old: Sequence[Bases] | None) -> list[Bases]:
        like = self.like.new_empty(rows, 0)
        return [group.bases(rank, like, old[k] if old else None) for k, group in enumerate(self.matrices) if rank]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("tables", "_orders")}


def _tensors(state: PairState) -> dict[str, Tensor]:
    bases = {f"{side}/{k}": basis for k, own in enumerate(state.bases) for side, basis in own._asdict().items()}
    return {"levels": state.levels, **({"factor_levels": state.factor_levels} if bases else {}), **bases}
