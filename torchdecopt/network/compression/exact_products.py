"""Matrix products in full precision, whatever the user has set for the model's own.

Two peers' results differ only in their last digits, and those are what they send.
"""

import torch
from torch import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for batches of matrices. Giving it a tensor for the result keeps autocast out."""
    if _is_rounded(a):
        return (a.double() @ b.double()).float()
    return torch.matmul(a, b, out=a.new_empty(*a.shape[:-1], b.shape[-1]))


def weighted_sums(blocks: Tensor, weights: Tensor) -> Tensor:
    """``blocks @ weights`` for ``[rows, blocks, 64]`` and ``[64]``."""
    if _is_rounded(blocks):
        return (blocks * weights).sum(2)
    sums = torch.mv(blocks.reshape(-1, len(weights)), weights, out=blocks.new_empty(blocks.shape[:2].numel()))
    return sums.view(blocks.shape[:2])


def _is_rounded(a: Tensor) -> bool:
    """Whether torch has leave to multiply such matrices in TF32 or bf16."""
    if a.dtype != torch.float32:
        return False
    options = getattr(torch.backends.cuda if a.is_cuda else torch.backends.mkldnn, "matmul", None)
    if (precision := getattr(options, "fp32_precision", None)) is not None:
        return precision in ("tf32", "bf16")
    return torch.get_float32_matmul_precision() != "highest"  # older releases of torch have only this
