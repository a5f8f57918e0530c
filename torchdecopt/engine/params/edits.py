"""Finds the entries of the parameters that the user has set between two steps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchdecopt.kernels import library, ops
from torchdecopt.network.compression.codec import BLOCK
from torchdecopt.network.scratch import temporary


class EditDetector:
    """Compares ``[workers, d]`` rows with what they were, since an edit through ``.data`` leaves no other trace.

    Args:
        exact: whether to keep a copy of the rows, and so find single entries. Otherwise it keeps a checksum of every
            64 entries, and reports all 64 if that has changed.

    Attributes:
        recorded: the copy or the checksums.
    """

    def __init__(self, rows: Tensor, exact: bool = True) -> None:
        self._exact = exact
        self._noticed: Tensor | None = None  # [workers]
        self._weights = torch.arange(BLOCK, 2 * BLOCK, dtype=rows.dtype, device="cpu").sqrt_().to(rows.device) / 1024
        self._by_kernel = library.accepts(self._weights)
        self.recorded = rows.clone(memory_format=torch.contiguous_format) if exact else self._checksums(rows)

    def record(self, rows: Tensor) -> None:
        """Note the rows as the optimizer leaves them."""
        new, self._by_kernel = rows if self._exact else self._checksums(rows), library.accepts(self._weights)
        if self.recorded.shape != new.shape:
            self.recorded = new.clone(memory_format=torch.contiguous_format)
        elif library.accepts(self.recorded, new):
            ops.store(self.recorded, new)
        else:
            self.recorded.copy_(new)

    def changed(self, rows: Tensor) -> Tensor | None:
        """A mask of the edited entries, or ``None`` if there are none. A GPU always gives a mask, to spare a wait."""
        copied = self.recorded.shape == rows.shape
        if not copied and self._by_kernel != library.accepts(self._weights):
            return None  # it was pickled where checksums round differently
        now = rows if copied else self._checksums(rows)
        if now.is_cpu and _equal(now, self.recorded):
            return None
        differs = now != self.recorded
        if copied:
            return differs
        blocks = rows.shape[1] // BLOCK
        return torch.cat([differs[:, :blocks].repeat_interleave(BLOCK, 1), differs[:, blocks:]], 1)

    def add_unless_edited(self, rows: Tensor, move: Tensor) -> Tensor | None:
        """Add ``move`` to the entries that have not :meth:`changed`, and set it to zero for the rest.

        The detector must be exact. Returns the mask of the rest; if that is ``None``, the new rows are recorded.
        """
        if library.accepts(rows, self.recorded, move):
            edited = None if ops.move_unedited(rows, self.recorded, move) else self.changed(rows)
            if edited is not None:
                move.masked_fill_(edited, 0)
            return edited
        edited = self.changed(rows)
        rows += move if edited is None else move.masked_fill_(edited, 0)
        if edited is None:
            self.record(rows)
        return edited

    def extrapolate(self, rows: Tensor, share: float, out: Tensor) -> Tensor:
        """Write the ``rows`` to ``out``, further by a ``share`` of their way from the copy. Then record them."""
        if library.accepts(rows, self.recorded, out):
            ops.lerp_and_record(rows, self.recorded, -share, out)
        else:
            torch.lerp(rows, self.recorded, -share, out=out)
            self.record(rows)
        return out

    def find(self, rows: Tensor) -> Tensor | None:
        """:meth:`changed`, and remember for :meth:`keep_copies_where_edited` whether anything has."""
        if (edited := self.changed(rows)) is not None:
            self._noticed = self.flags(edited)[:, 1]
        return edited

    @staticmethod
    def keep_copies_where_edited(detectors: Sequence["EditDetector"]) -> None:
        """From their next :meth:`record` on, only those that have found an edit since the last call are exact."""
        unsure = {id(one): one._noticed.any() for one in detectors if one._noticed is not None}
        found = dict(zip(unsure, torch.stack(list(unsure.values())).tolist(), strict=True)) if unsure else {}
        for one in detectors:
            one._exact, one._noticed = found.get(id(one), False), None

    def flags(self, edited: Tensor | None) -> Tensor:
        """``[workers, 2]``: whether it is exact, and whether it has found an edit, with those in ``edited`` counted."""
        noticed = (
            self.recorded.new_zeros(len(self.recorded), dtype=torch.bool) if self._noticed is None else self._noticed
        )
        return torch.stack(
            [torch.full_like(noticed, self._exact), noticed if edited is None else noticed | edited.any(1)], 1
        )

    def load_flags(self, flags: Tensor, rows: Tensor) -> None:
        """The inverse of :meth:`flags`. It also records the ``rows``."""
        self._exact, self._noticed = bool(flags[:, 0].any()), flags[:, 1]
        self.record(rows)

    def _checksums(self, rows: Tensor) -> Tensor:
        """Unequal weights make a permutation change them too. Entries after the last block are kept as they are."""
        whole = rows.shape[1] // BLOCK * BLOCK
        blocks = rows[:, :whole].unflatten(1, (whole // BLOCK, BLOCK))
        if library.accepts(self._weights):  # whatever the rows' layout, since the two ways round differently
            sums = ops.weighted_sums(blocks, self._weights)
        else:
            sums = torch.mul(blocks, self._weights, out=temporary("checksums", blocks.shape, rows)).sum(2)
        return sums if whole == rows.shape[1] else torch.cat([sums, rows[:, whole:]], 1)


def _equal(a: Tensor, b: Tensor) -> bool:
    """Bit for bit, on a CPU. There torch compares one element at a time, and NumPy several."""
    if library.accepts(a, b):
        return ops.same_bits(a, b)
    word = np.int32 if a.shape[1] * a.itemsize % 8 else np.int64  # the widest that divides a row
    first, second = (rows.detach().contiguous().numpy().view(word) for rows in (a, b))
    return np.array_equal(first, second)
