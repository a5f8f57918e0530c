"""Several tensors laid end to end in one row per worker, and batched copies into and out of such rows."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

import torch
from torch import Tensor


class Flat:
    """Where tensors of the given ``sizes`` lie in a row, each padded with zeros to a multiple of ``align``.

    Attributes:
        starts: the first column of each tensor, followed by the ``width``.
    """

    def __init__(self, sizes: Sequence[int], align: int = 1) -> None:
        padded = [-(-size // align) * align for size in sizes]
        self.sizes, self.starts, self.width = list(sizes), [0, *accumulate(padded)], sum(padded)
        self._cuts = [part for size, full in zip(sizes, padded, strict=True) for part in (size, full - size)]
        spans = zip(self.starts, sizes, padded, strict=False)
        gaps = [column for start, size, full in spans for column in range(start + size, start + full)]
        self._gaps = torch.tensor(gaps, device="cpu") if gaps else None

    def columns(self, rows: Tensor) -> Sequence[Tensor]:
        """A view of each tensor's columns of ``rows``, without the padding."""
        return rows.split(self.sizes, -1) if self._gaps is None else rows.split(self._cuts, -1)[::2]

    def views(self, rows: Tensor, shapes: Iterable[Sequence[int]]) -> list[Tensor]:
        """The :meth:`columns`, each in one of the ``shapes``."""
        return [columns.view(shape) for columns, shape in zip(self.columns(rows), shapes, strict=True)]

    def clear_gaps(self, rows: Tensor) -> Tensor:
        """Zero the padding of ``rows``, in place."""
        if self._gaps is not None:
            if self._gaps.device != rows.device:
                self._gaps = self._gaps.to(rows.device)
            rows.index_fill_(1, self._gaps, 0)
        return rows

    def pad(self, rows: Tensor) -> Tensor:
        """A copy of ``rows`` with the padding. ``rows`` may have it already."""
        if rows.shape[1] == self.width:
            return rows.clone(memory_format=torch.contiguous_format)
        padded = rows.new_zeros(len(rows), self.width)
        torch._foreach_copy_(list(self.columns(padded)), rows.split(self.sizes, 1))
        return padded

    def unpad(self, padded: Tensor) -> Tensor:
        """``padded`` without the padding; the tensor itself if there is none."""
        return padded if self._gaps is None else torch.cat(list(self.columns(padded)), 1)

    def indices(self, chosen: Iterable[int], device: torch.device) -> Tensor:
        """The columns of the ``chosen`` tensors, padding included."""
        return torch.cat([torch.arange(self.starts[k], self.starts[k + 1], device=device) for k in chosen])


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, with one operation for each kind of pair.

    On a GPU, one pair with other strides or dtypes makes a ``_foreach`` call launch a kernel for every tensor. In
    older releases of torch, a copy into several dtypes at once also writes wrong values.
    """
    kinds: dict[object, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        if not (target.is_cpu and source.is_cpu) and target.device != source.device:
            target.copy_(source)
        else:
            alike = kinds.setdefault((target.dtype, source.dtype, same_strides(target, source)), ([], []))
            alike[0].append(target)
            alike[1].append(source)
    for alike in kinds.values():
        torch._foreach_copy_(*alike)


def same_strides(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors of one shape have the same memory format."""
    first, second = a.stride(), b.stride()
    return first == second or all(i == j or size == 1 for i, j, size in zip(first, second, a.shape, strict=True))
