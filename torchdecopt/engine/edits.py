"""Notices the entries of the parameters that the user has set between two steps."""

import torch
from torch import Tensor

from torchdecopt.engine.layout import Layout


class Edits:
    """Compares the parameters with a copy, since an edit through ``.data`` leaves no other trace."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._seen = layout, layout.read()

    def forget(self) -> None:
        """Take the parameters as they are now for the optimizer's own work."""
        torch._foreach_copy_(self._layout.views(self._seen), [slot.value() for slot in self._layout.slots])

    def found(self) -> Tensor | None:
        """A mask of the edited entries; ``None`` where it is cheap to learn that there are none."""
        pairs = zip(self._layout.slots, self._layout.views(self._seen), strict=True)
        if self._seen.is_cpu and all(slot.value().equal(seen) for slot, seen in pairs):
            return None
        return self._layout.read() != self._seen
