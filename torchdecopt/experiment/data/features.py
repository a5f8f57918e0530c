"""The one arrangement of features that all workers use, and that a new file is brought to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchdecopt.experiment.data.columns import Column, encode
from torchdecopt.experiment.data.samples import Samples
from torchdecopt.experiment.data.sparse_rows import Inputs, SparseRows
from torchdecopt.experiment.data.wording import counted
from torchdecopt.experiment.limits import require_memory
from torchdecopt.network.backend import GossipBackend

_DENSE_ENTRIES = 1 << 24  # up to so many, dense products are quick and their memory is no concern
_SPARSE_SHARE = 0.25  # of entries that are not zero; above it, dense samples take little more memory
_LARGE = 10.0  # a feature's root mean square from which its curvature is a hundred times the bias's


def describe(samples: Samples) -> dict[str, Any]:
    """What the other workers may know of one worker's inputs."""
    inputs = samples.inputs
    first = int(inputs.indices.min(initial=1)) if isinstance(inputs, sparse.csr_matrix) else None
    return {"shape": list(inputs.shape[1:]), "first_index": first}


@dataclass
class Features:
    """How samples become a model's inputs.

    Attributes:
        shape: of a sample.
        first_index: of sparse files: the index of the first feature.
        columns: of tables.
        mean, spread: what standardises each feature, if that is asked for. A constant one has an infinite spread.
    """

    shape: list[int]
    divisor: float = 1.0
    first_index: int | None = None
    columns: list[Column] | None = None
    mean: Tensor | None = None
    spread: Tensor | None = None

    @classmethod
    def agreed(cls, facts: Sequence[dict[str, Any]], workers: int, divisor: float) -> "Features":
        """For data that is no table, from the :func:`describe` of each worker's samples, and then of the test sets."""
        shape = facts[0]["shape"]
        if facts[0]["first_index"] is not None:  # a sparse file ends at the last index that it happens to use
            first = min(1, *(fact["first_index"] for fact in facts))
            return cls([max(fact["shape"][0] for fact in facts) - first], divisor, first)
        for k, fact in enumerate(facts):
            if fact["shape"] != shape:
                who = f"worker {k}" if k < workers else "the test set"
                raise ValueError(
                    f"a sample has shape {shape} for worker 0 and {fact['shape']} for {who}; make them agree"
                )
        return cls(shape, divisor)

    def stack(self, parts: Sequence[Samples], like: Tensor, linear: bool, notes: list[str] | None = None) -> Inputs:
        """The samples end to end, not yet standardised. Large sparse ones stay so for a ``linear`` model.

        Args:
            notes: for new samples, a list that gets what is odd about them.
        """
        sizes, width, dtype = [len(part) for part in parts], math.prod(self.shape), like.cpu().numpy().dtype
        entries = sum(sizes) * width
        if self.first_index is not None and linear and entries > _DENSE_ENTRIES:
            matrix = sparse.vstack([self._sparse(part, notes).astype(dtype) for part in parts], "csr")
            if matrix.nnz <= _SPARSE_SHARE * entries:
                return SparseRows(matrix, like)
        remedy = "use model=linear, which keeps them sparse" if self.first_index is not None and not linear else ""
        what = f"{sum(sizes)} dense samples of {width} features"
        require_memory(entries * (like.element_size() + 8 / len(parts)), what, remedy or "use more hosts")
        result = torch.zeros(sum(sizes), *self.shape, dtype=like.dtype)
        for rows, part in zip(result.split(sizes), parts, strict=True):
            if self.columns is not None:
                inputs = encode(part, self.columns, notes)
            else:
                inputs = part.inputs if self.first_index is None else self._sparse(part, notes).toarray()
            if math.prod(inputs.shape[1:]) != width:
                raise ValueError(f"{part.origin} has samples of shape {list(inputs.shape[1:])}; give it {self.shape}")
            rows.copy_(torch.from_numpy(inputs.astype(dtype)).reshape(rows.shape))
        return result.div_(self.divisor).to(like.device)

    def measure(self, inputs: Inputs, sizes: list[int], backend: GossipBackend) -> None:
        """Collective: set the mean and the spread from all workers' samples."""

        def sums(around: Tensor | None) -> Tensor:
            return backend.mean(torch.stack([_sums(part, around) for part in inputs.split(sizes)])) / count

        count = backend.mean(torch.tensor(sizes, dtype=torch.float64, device=inputs.device))
        self.mean = sums(None)
        spread = sums(self.mean).sqrt()
        self.spread = torch.where(spread > 1e-12 * self.mean.abs(), spread, math.inf)

    def standardised(self, inputs: Inputs) -> Inputs:
        """With mean 0 and variance 1 over the training samples, if that was measured. Dense inputs change in place."""
        if self.mean is None or self.spread is None:
            return inputs
        if isinstance(inputs, SparseRows):
            return inputs.standardised(self.mean, self.spread)
        for part in inputs.split(4096):
            part.copy_((part - self.mean) / self.spread)
        return inputs

    def unscaled(self, inputs: Inputs) -> str | None:
        """A warning, if some of these samples' features are so large that training will be slow."""
        zero = torch.zeros(self.shape, dtype=torch.float64, device=inputs.device)
        sizes = (_sums(inputs[:10_000], zero).flatten() / min(len(inputs), 10_000)).sqrt()
        if self.mean is not None or sizes.max() < _LARGE:
            return None
        names = [name for column in self.columns or () for name in column.features]
        which = repr(names[int(sizes.argmax())]) if names else "a feature"
        return (
            f"the features are not scaled ({which} is typically {float(sizes.max()):.3g}), which can take a hundred "
            "times the exchanges; add dataset.standardize=true"
        )

    def _sparse(self, part: Samples, notes: list[str] | None) -> sparse.csr_matrix:
        assert self.first_index is not None and isinstance(part.inputs, sparse.csr_matrix)
        matrix = part.inputs[:, self.first_index : self.first_index + self.shape[0]]
        matrix.resize(len(part), self.shape[0])
        if notes is not None and (left := part.inputs.nnz - matrix.nnz):
            notes.append(f"{counted(left, 'value')} ignored, of features that the training data lacks")
        return matrix


def _sums(part: Inputs, around: Tensor | None) -> Tensor:
    if isinstance(part, SparseRows):
        return part.sums(around)
    return part.sum(0, dtype=torch.float64) if around is None else (part - around).square().sum(0)
