"""Per-sample losses. Outputs are ``[workers, outputs, samples]``, and targets ``[workers, samples]``."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Loss(NamedTuple):
    """A loss, with a bound on its second derivative."""

    value: Callable[[Tensor, Tensor], Tensor]
    curvature: float


def _smooth_hinge(outputs: Tensor, signs: Tensor) -> Tensor:
    shortfall = (1 - signs * outputs[:, 0]).clamp(min=0)
    return functional.huber_loss(shortfall, torch.zeros_like(shortfall), reduction="none")


LOSSES = {
    "softmax": Loss(lambda outputs, classes: functional.cross_entropy(outputs, classes, reduction="none"), 0.5),
    "logistic": Loss(lambda outputs, signs: -functional.logsigmoid(signs * outputs[:, 0]), 0.25),
    "smooth_hinge": Loss(_smooth_hinge, 1.0),
    "squared": Loss(lambda outputs, values: (outputs[:, 0] - values).square() / 2, 1.0),
}
