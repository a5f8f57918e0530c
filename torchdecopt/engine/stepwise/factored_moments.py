"""Second moments under a budget: of each matrix, only the means of its rows and of its columns travel."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.engine.params.pieces import Piece
from torchdecopt.flat import Flat
from torchdecopt.kernels import library, ops
from torchdecopt.network.compression.codec import BLOCK


class MatrixMoment(NamedTuple):
    """The moment ``name`` of a ``piece`` of a parameter, as a matrix of that ``shape``."""

    key: int
    name: str
    piece: Piece
    shape: tuple[int, int]


class FactoredMoments:
    """The factors that travel with one fragment in one round. The idea is Adafactor's (Shazeer and Stern, 2018)."""

    def __init__(self, inner: InnerOptimizer, matrices: Sequence[MatrixMoment], like: Tensor) -> None:
        self._inner, self._matrices, self._like = inner, matrices, like
        self._flat = Flat([sum(matrix.shape) for matrix in matrices], BLOCK)
        self.width = self._flat.width

    def read(self) -> Tensor:
        """``[workers, width]``, with NaN where the optimizer has no state yet."""
        rows = self._flat.clear_gaps(self._like.new_full((len(self._like), self.width), math.nan))
        for means, _, _, moment in self._each(rows, writing=False):
            if means.is_cpu and library.accepts(moment):
                for matrix, own in zip(moment, means, strict=True):
                    ops.matrix_means(matrix, own)
                continue
            of_rows, of_columns = means.split(moment.shape[1:], 1)
            of_rows.copy_(moment.mean(2))
            of_columns.copy_(moment.mean(1))
        return rows

    def write(self, rows: Tensor) -> None:
        """Give the moments these factors. What their product does not explain is one worker's own, and is halved."""
        for means, stored, mean, moment in self._each(rows, writing=True):
            if library.accepts(stored, moment) and mean is None:  # the one is then a view of the other
                for matrix, own in zip(moment, means, strict=True):
                    ops.give_means(matrix, own)
                continue
            of_rows, of_columns = means.split(moment.shape[1:], 1)
            rest = _fit(moment.mean(2), moment.mean(1))
            rest = torch.div(moment, rest, out=rest).nan_to_num_(1, 1, 1)
            new = rest.add_(1).mul_(_fit(of_rows, of_columns / 2)).view(stored.shape)
            stored.copy_(new if mean is None else new.addcmul_(mean, mean))

    def _each(self, rows: Tensor, writing: bool) -> Iterator[tuple[Tensor, Tensor, Tensor | None, Tensor]]:
        """Each moment's place in ``rows``, its tensor, a centred RMSprop's mean gradient, and its matrices."""
        for (key, name, piece, shape), columns in zip(self._matrices, self._flat.columns(rows), strict=True):
            for view, stored, mean in self._inner.state.second_moments(key, name, columns, writing):
                if stored is None:
                    continue
                stacked = stored.ndim > len(piece.shape)
                stored, mean = piece.of(stored, stacked), None if mean is None else piece.of(mean, stacked)
                moment = stored if mean is None else torch.addcmul(stored, mean, mean, value=-1).clamp_(min=0)
                yield view, stored, mean, moment.reshape(len(view), *shape).to(view.dtype)


def _fit(of_rows: Tensor, of_columns: Tensor) -> Tensor:
    """The matrices of rank one that have these means."""
    return (of_rows / of_rows.mean(1, keepdim=True)).nan_to_num_(0)[:, :, None] * of_columns[:, None]
