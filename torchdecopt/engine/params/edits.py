"""Notices the entries of the parameters that the user has set between two steps."""

import torch
from torch import Tensor

from torchdecopt.engine.params.layout import Layout


class Edits:
    """Compares the parameters with a copy, since an edit through ``.data`` leaves no other trace."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._rows = layout, layout.read()

    @property
    def seen(self) -> list[Tensor]:
        """The parameters when :meth:`forget` was last called, each in its own shape."""
        return self._layout.kept("seen", self._rows)

    def forget(self) -> None:
        """Take the parameters as they are now for the optimizer's own work."""
        with torch.no_grad():
            torch._foreach_copy_(self.seen, [slot.current() for slot in self._layout.slots])

    def found(self) -> Tensor:
        """A mask of the edited entries."""
        return self._layout.read() != self._rows

    def take(self) -> Tensor | None:
        """:meth:`found` in few operations, and ``None`` where it is cheap to learn that there are no edits.

        It uses up the copy, so call :meth:`forget` before the user can act again.
        """
        torch._foreach_sub_(self.seen, [slot.current() for slot in self._layout.slots])
        return None if self._rows.is_cpu and not self._rows.count_nonzero() else self._rows != 0
