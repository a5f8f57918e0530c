"""What a message holds, and the trip on which it is sent."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchdecopt.network.mixing.route import Route
from torchdecopt.network.transport.label import Label


class Streams(NamedTuple):
    """The ``[workers, k]`` tensors of one message, by what becomes of them.

    Attributes:
        values: each ``a`` becomes ``mix(a)``. Like the changes, they are as wide as the model.
        changes: each ``a`` becomes ``mix(a) − a``, whose sum over the workers is zero to the precision of
            that difference rather than of ``a``. Corrections built from it do not drift.
        statistics: mixed with ``W`` itself whatever the polynomial, so that variances stay positive. They
            are never coded.
        moments: likewise, but a codec sends their logarithms. NaN marks those that a worker lacks.
        maxima: each exchange takes the maximum over a worker and its neighbours.
    """

    values: Sequence[Tensor] = ()
    changes: Sequence[Tensor] = ()
    statistics: Sequence[Tensor] = ()
    moments: Sequence[Tensor] = ()
    maxima: Sequence[Tensor] = ()


class Trip:
    """The exchanges of one message. It knows all that it needs, so it can run on another thread."""

    def __init__(self, label: Label, routes: Sequence[Route]) -> None:
        self.routes, self.round = routes, label.round or 0
        self._label = label

    def fetch(self, hop: int, rows: Tensor) -> Tensor:
        """Make an exchange; returns the route's sources."""
        label = self._label
        content = f"{label.content}, {rows.shape[1] * rows.element_size()} bytes of {rows.dtype}"
        return self.routes[hop].fetch(rows, label._replace(content=content, step=label.step + hop))
