"""The two matrix products of a linear model's gradient, by the quickest kernel for the samples at hand."""

import warnings

import torch
from torch import Tensor

LARGE = 1 << 18  # entries of a shard from which a kernel's speed outweighs the cost of a call per worker
_SPARSE_SHARE = 0.25  # of entries that are not zero; above it, dense products are as quick


class Products:
    """Of the stacked samples ``[workers, samples, features]`` of a few workers."""

    def __init__(self, inputs: Tensor) -> None:
        self._inputs = inputs

    def outputs(self, weights: Tensor) -> Tensor:
        """``[workers, outputs, samples]``, from ``[workers, outputs, features]``."""
        return weights @ self._inputs.mT

    def gradient(self, errors: Tensor) -> Tensor:
        """The transpose of :meth:`outputs`."""
        return errors @ self._inputs

    def of(self, workers: list[int]) -> "Products":
        """For some of the workers."""
        return Products(self._inputs[workers])


class _Narrow(Products):
    """One worker's, by oneDNN. With so few outputs, the BLAS behind ``@`` can take half as long again."""

    def outputs(self, weights: Tensor) -> Tensor:
        return _linear(self._inputs[0], weights[0]).T[None]

    def gradient(self, errors: Tensor) -> Tensor:
        return _linear(errors[0], self._inputs[0].T)[None]


class _Sparse(Products):
    """One worker's, over the entries that are not zero. They are held by rows and by columns, for a product each."""

    def __init__(self, inputs: Tensor) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            self._rows, self._columns = (_compact(a.to_sparse_csr()) for a in (inputs[0], inputs[0].T))

    def outputs(self, weights: Tensor) -> Tensor:
        return (self._rows @ weights[0].T.contiguous()).T[None]

    def gradient(self, errors: Tensor) -> Tensor:
        return (self._columns @ errors[0].T.contiguous()).T[None]


def products(inputs: Tensor) -> Products:
    """For samples that are used again and again."""
    if len(inputs) > 1 or inputs.numel() < LARGE or not inputs.is_cpu:
        return Products(inputs)
    if torch.backends.mkl.is_available() and inputs.count_nonzero() <= _SPARSE_SHARE * inputs.numel():
        return _Sparse(inputs)
    narrow = inputs.dtype == torch.float32 and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    return _Narrow(inputs) if narrow else Products(inputs)


def _linear(a: Tensor, b: Tensor) -> Tensor:
    """``a bᵀ``."""
    return torch.ops.mkldnn._linear_pointwise(a.contiguous(), b, None, "none", [], "")


def _compact(matrix: Tensor) -> Tensor:
    """With the 32-bit indices that the kernel would otherwise make at every call."""
    indices = matrix.crow_indices().int(), matrix.col_indices().int()
    return torch.sparse_csr_tensor(*indices, matrix.values(), matrix.shape)
