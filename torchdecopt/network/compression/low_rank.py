"""A few directions of each matrix: those in which two peers differ most.

Take a matrix ``A`` with its shorter side first. The pair shares orthonormal rows ``U`` along that side, and ``V``
along the other. Each sends ``V Aᵀ`` and ``U A``. With ``D = A_peer − A``, they learn ``V Dᵀ`` and ``U D``, and so::

    D ≈ D Vᵀ V + Uᵀ U D (I − Vᵀ V)

They also give the next bases, by a step of the power method that costs no bytes. A row of ``V`` costs only the shorter
side to use, so ``V`` keeps its older rows too.

The idea is PowerGossip's (Vogels, Karimireddy and Jaggi, 2020).
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt.flat import Flat, copy_all
from torchdecopt.kernels import library, ops
from torchdecopt.network.compression.codec import BLOCK
from torchdecopt.network.compression.exact_products import product
from torchdecopt.network.compression.modulo import random_signs

# The products take time in proportion to the rank, so a large matrix has half of this. The rows of both bases together
# are at most twice a matrix's limit.
MOST_RANK = 16
_LEAST_SIDE, _LEAST_VALUES = 4, 256  # a smaller tensor counts as a vector
_NEGLIGIBLE = 0.002  # of the model
_MOST_AGE = 8  # exchanges, for a row of V
_LARGE = 1 << 16  # values; smaller matrices are stacked, since a copy is cheaper than a call for each
_DEPENDENT = 0.03  # a direction is dropped if no more than this share of its length is new


def matrix_shape(shape: Sequence[int]) -> tuple[int, int] | None:
    """The rows and columns of a tensor, such as a convolution's outputs and all the rest; ``None`` for a vector."""
    size, rows = math.prod(shape), next((side for side in shape if side > 1), 1)
    return (rows, size // rows) if size >= _LEAST_VALUES and min(rows, size // rows) >= _LEAST_SIDE else None


def negligible_size(shapes: Iterable[Sequence[int]]) -> int:
    """The size up to which a model's matrices are so few values that they count as vectors, as a small head may."""
    sizes = [(math.prod(shape), matrix_shape(shape)) for shape in shapes]
    matrices, room = sorted(size for size, shape in sizes if shape), _NEGLIGIBLE * sum(size for size, _ in sizes)
    return next((size - 1 for size, total in zip(matrices, accumulate(matrices), strict=True) if total > room), 0)


class Bases(NamedTuple):
    """``U`` and ``V``, each ``[rows, matrices, directions, side]``.

    A direction that is not known yet is zero. A random one is then sent in its place, which moves nothing. So a row or
    column of the matrix on which the peers agree is never touched, as long as their products round alike.
    """

    short: Tensor
    long: Tensor


class Matrices:
    """The tensors at the places ``members`` of ``flat``, which have one ``shape`` and are worked on together."""

    def __init__(self, shape: tuple[int, int], members: Sequence[int], flat: Flat) -> None:
        self.members, self._shape, self._starts = members, shape, [flat.starts[k] for k in members]
        self._short, self._long = sorted(shape)

    @staticmethod
    def among(shapes: Sequence[Sequence[int]], flat: Flat, negligible: int = 0) -> list["Matrices"]:
        """All the matrices among tensors of these ``shapes``, if they are larger than ``negligible``."""
        alike: dict[tuple[tuple[int, int], int], list[int]] = {}
        for k, shape in enumerate(map(matrix_shape, shapes)):
            if shape is not None and math.prod(shape) > negligible:
                alike.setdefault((shape, k if math.prod(shape) > _LARGE else -1), []).append(k)
        return [Matrices(shape, members, flat) for (shape, _), members in alike.items()]

    def directions(self, rank: int) -> tuple[int, int]:
        """The rows of ``U`` and of ``V``."""
        most = MOST_RANK // 2 if self._short * self._long > _LARGE else MOST_RANK
        rank = min(rank, most, self._short // 4)
        age = min(_MOST_AGE, max(1, round(self._long / self._short / 2)))
        return rank, min(rank * age, self._long // 2, 2 * most - rank)

    def blocks(self, rank: int) -> int:
        """What is sent of each matrix."""
        short, long = self.directions(rank)
        return math.ceil((long * self._short + short * self._long) / BLOCK)

    def bases(self, rank: int, like: Tensor, old: Bases | None = None) -> Bases:
        """For ``len(like)`` rows. They start with as many of the ``old`` directions as fit."""
        sizes = zip(self.directions(rank), (self._short, self._long), strict=True)
        new = Bases(*(like.new_zeros(len(like), len(self.members), *size) for size in sizes))
        for basis, known in zip(new, old or (), strict=False):
            basis[:, :, : known.shape[2]] = known[:, :, : basis.shape[2]]
        return new

    def project(self, x: Tensor, bases: Bases) -> Tensor:
        """``[rows, blocks, 64]``: for each matrix, ``V Aᵀ`` and ``U A``."""
        if library.accepts(x):
            return ops.project(x, self._starts, self._shape, bases, [_stand_ins(basis) for basis in bases])
        views = self._views(x)
        matrices = views[0][:, None] if len(views) == 1 else torch.stack(views, 1)
        a = matrices if self._shape[0] == self._short else matrices.mT
        factors = product(_probing(bases.long), a.mT), product(_probing(bases.short), a)
        parts = [part.flatten(2) for part in factors]
        if padding := -sum(part.shape[2] for part in parts) % BLOCK:
            parts.append(x.new_zeros(*a.shape[:2], padding))
        return torch.cat(parts, 2).view(len(x), -1, BLOCK)

    def expand(self, differences: Tensor, bases: Bases, signs: Tensor, out: Tensor) -> Bases:
        """Write the estimate of ``D`` to the matrices' columns of ``out``, and return the next bases.

        Args:
            differences: of what :meth:`project` gave the two peers.
            signs: ``[rows, 1, 1]``, opposite on the two, so that both find the same bases.
        """
        if library.accepts(out):
            return Bases(
                *ops.expand(differences, self._starts, self._shape, bases, _stand_ins(bases.short), signs, out)
            )
        (u, v), rows = bases, differences.reshape(len(out), len(self.members), -1)
        sizes = v.shape[2] * self._short, u.shape[2] * self._long
        columns = rows.split([*sizes, rows.shape[2] - sum(sizes)], 2)
        along_v, along_u = columns[0].unflatten(2, (-1, self._short)), columns[1].unflatten(2, (-1, self._long))
        short = torch.cat([along_v - product(product(v, along_u.mT), u), u], 2)
        long, views = torch.cat([v, along_u], 2), self._views(out)
        left, right = (short, long) if self._shape[0] == self._short else (long, short)
        if len(views) == 1:
            torch.bmm(left[:, 0].mT, right[:, 0], out=views[0])
        else:
            copy_all(views, product(left.mT, right).unbind(1))
        found = along_v.double()
        newest_first = along_u * signs[..., None]
        if older := v.shape[2] - u.shape[2]:
            newest_first = torch.cat([newest_first, v[:, :, :older]], 2)
        return Bases(
            _renewed(u, _probing(u).double() @ found.mT @ found, along_v), _renewed(v, newest_first.double(), along_u)
        )

    def _views(self, rows: Tensor) -> list[Tensor]:
        return [rows.narrow(1, start, self._short * self._long).view(-1, *self._shape) for start in self._starts]


@lru_cache(maxsize=256)
def _random_directions(count: int, side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return random_signs(count, side).to(device, dtype) * side**-0.5


def _stand_ins(basis: Tensor) -> Tensor:
    return _random_directions(*basis.shape[2:], basis.dtype, basis.device)


def _probing(basis: Tensor) -> Tensor:
    """The ``basis``, with a random direction for each that is not known yet."""
    unknown = torch.linalg.vector_norm(basis, dim=3, keepdim=True).logical_not_()
    return torch.addcmul(basis, unknown, _stand_ins(basis))


def _renewed(old: Tensor, directions: Tensor, evidence: Tensor) -> Tensor:
    """The ``directions``, made orthonormal in their order; or the ``old`` basis if the ``evidence`` is all zeros.

    Cholesky's method, unlike Householder's, keeps a column of zeros as it is.
    """
    gram = directions @ directions.mT
    squares = gram.diagonal(dim1=2, dim2=3)
    least = squares * _DEPENDENT**2
    squares.add_(least, alpha=0.1).clamp_(min=torch.finfo(gram.dtype).tiny)  # now it is positive definite
    lower = torch.linalg.cholesky_ex(gram)[0]
    independent = lower.diagonal(dim1=2, dim2=3).square().gt_(least)
    new = torch.linalg.solve_triangular(lower, independent.diag_embed(), upper=False, left=False) @ directions
    # This picks one of the two, as where() would, and is several times as fast on a CPU.
    return torch.lerp(old, new.to(old.dtype), evidence.abs().amax((2, 3), keepdim=True).gt_(0))
