"""Least squares depends on a shard's mean and covariance alone, so a few made-up samples can stand for a long one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_LEAST_SAVING = 8
_LEAST_ENTRIES = 1 << 18  # below it, a gradient's time is that of its calls
_CHUNK = 8192


def worth_condensing(inputs: Tensor, sizes: Sequence[int]) -> bool:
    """``sizes`` are those of all workers, so that every rank decides alike. In float32 it would cost digits."""
    features = inputs[0].numel()
    long = min(sizes) >= _LEAST_SAVING * 2 * (features + 1) and sum(sizes) * features >= _LEAST_ENTRIES
    return long and inputs.dtype == torch.float64


def condensed(inputs: Tensor, targets: Tensor) -> Tensor:
    """``2 (features + 1)`` rows of features and then the target, with the same mean and covariance as the samples."""
    mean = torch.cat([inputs.mean(0), targets.mean(0, keepdim=True)])
    factor = mean.new_zeros(0, len(mean))
    for x, y in zip(inputs.split(_CHUNK), targets.split(_CHUNK), strict=True):
        factor = torch.linalg.qr(torch.cat([factor, torch.column_stack([x, y]) - mean]), mode="r").R
    spread = factor * math.sqrt(len(factor) / len(inputs))
    return torch.cat([mean + spread, mean - spread])
