"""Notices that a run has reached the rounding floor of its dtype."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

_PATIENCE, _PATIENT_SHARE = 10, 0.25  # rounds without progress: at least so many, and this share of those before
_PROGRESS = 0.9  # of the best gradient norm
_ROUNDINGS = 300  # of the parameters; methods with momentum wander that far on rounding errors alone
_BUCKETS = 16


@dataclass
class Plateau:
    """Watches the mean model and the global gradient there. Its fields are plain values, so it is cheap to save.

    The floor is reached when, for a while, the gradient norm has not fallen, the model has not moved beyond
    its rounding errors, and such errors account for the gradient. A run that stalls for another reason
    fails the last test, and one that only swings fails the second.
    """

    best: float = math.inf
    since: int = 0  # the round at which the model was at the anchor
    anchor: list[float] = field(default_factory=list)
    last: list[list[float]] = field(default_factory=list)  # the model and the gradient
    curvature: float = 0.0  # the most between two looks

    def reached(self, round: int, x: Tensor, gradient: Tensor, grad_norm: float, eps: float) -> bool:
        """Look at one more round. With a prox, ``gradient`` is the loss's and ``grad_norm`` that of the mapping."""
        now = [_sketch(x), _sketch(gradient)]
        if self.last and (move := math.dist(now[0], self.last[0])):
            self.curvature = max(self.curvature, math.dist(now[1], self.last[1]) / move)
        self.last, floor = now, False
        if not grad_norm < _PROGRESS * self.best and self.anchor:
            if round - self.since < max(_PATIENCE, _PATIENT_SHARE * self.since):
                return False
            rounding = _ROUNDINGS * eps * float(x.double().norm())
            floor = math.dist(now[0], self.anchor) <= rounding and grad_norm <= self.curvature * rounding
        if not floor:
            self.best, self.since, self.anchor = min(self.best, grad_norm), round, now[0]
        return floor


def _sketch(vector: Tensor) -> list[float]:
    """A few numbers whose distances are about those of the vectors: sums of entries with fixed random signs."""
    values = vector.detach().flatten().cpu().double()
    values = torch.nn.functional.pad(values, (0, -len(values) % _BUCKETS))
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, values.shape, generator=generator, dtype=torch.int8, device="cpu") * 2 - 1
    return (values * signs).view(-1, _BUCKETS).sum(0).tolist()
