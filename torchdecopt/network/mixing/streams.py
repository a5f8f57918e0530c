"""What a message holds, and the interface of whatever turns that into bytes and back."""

from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol, TypeVar

from torch import Tensor

T = TypeVar("T")
# Yields the hosted workers' rows for each exchange, and is sent the rows of that exchange's sources in return.
Exchanges = Generator[Tensor, Tensor, T]


class Streams(NamedTuple):
    """The ``[workers, k]`` tensors of one message, by what gossip does to them.

    Attributes:
        values: each ``a`` becomes ``mix(a)``. Like the changes, they have a column for each parameter entry.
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


class Wire(Protocol):
    """Runs a gossip operator on some streams. It only computes; a ``Message`` sends what it yields."""

    def row_bytes(self, hop: int) -> int:
        """The size of what a worker sends to one neighbour in an exchange."""

    def exchanges(self) -> Exchanges[Streams]:
        """Go through the exchanges, and return the mixed streams."""
