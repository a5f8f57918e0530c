"""What a dataset gives the app."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass
class Samples:
    """Inputs, one per row, with labels that are numbers or text."""

    inputs: np.ndarray | sparse.csr_matrix
    labels: np.ndarray
    columns: list[str] | None = None  # a CSV's feature names
    divisor: float = 1.0  # applied after splitting, so that images stay bytes until then
    sequences: bool = False  # each input is a run of bytes, to be predicted one by one; labels only guide the split

    def take(self, indices: np.ndarray | slice) -> "Samples":
        """A subset."""
        return Samples(self.inputs[indices], self.labels[indices], self.columns, self.divisor, self.sequences)

    def __len__(self) -> int:
        return len(self.labels)


@dataclass
class Source:
    """Either ``train``, to be partitioned, or ``per_worker``, which opens one worker's samples."""

    train: Samples | None = None
    test: Samples | None = None
    per_worker: Callable[[int, int], Samples] | None = None  # (worker, number of workers)
