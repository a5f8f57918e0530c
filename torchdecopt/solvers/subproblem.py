"""What a method asks of an inner solver."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt.engine.state import State

# (points, which workers need an answer) -> gradients. The other workers' rows are meaningless.
Gradient = Callable[[Tensor, Tensor | None], Tensor]


def norm(rows: Tensor) -> Tensor:
    """Each worker's Euclidean norm, ``[workers, 1]``."""
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Each worker's inner product, ``[workers, 1]``."""
    return (a * b).sum(1, keepdim=True)


def movable(slope: Tensor, lr: Tensor | float | None) -> Tensor:
    """``slope`` without the entries of groups whose ``lr`` is 0, which no solver can reduce."""
    return slope * (lr > 0) if isinstance(lr, Tensor) or lr == 0 else slope


@dataclass
class Subproblem:
    """``F(x) = f(x) + ⟨correction, x⟩ + lam / 2 ‖x − centre‖² + r(x)``, one per row."""

    centre: Tensor
    centre_gradient: Tensor  # of f
    correction: Tensor
    lam: float
    gradient: Gradient  # of f
    prox: Callable[[Tensor, Tensor | float], Tensor] | None
    lr: Tensor | float | None  # the parameter groups' step size, if the solver has one
    memory: Tensor  # [workers, 1], kept between rounds for the solver; starts at 0
    eps: float  # relative precision of the parameters
    shift: float = 0.0  # curvature that a wrapper has added to f
    outer_round: int = 0
    inner_round: int = 0
    pairs: State | None = None  # kept between rounds too; the solver replaces it, and never changes it

    def slope(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of F's smooth part, from that of f."""
        return (gradient + self.correction).add_(x - self.centre, alpha=self.lam)

    def descend(self, x: Tensor, slope: Tensor, lr: Tensor | float) -> Tensor:
        """One proximal gradient step."""
        point = x - lr * slope
        return point if self.prox is None else self.prox(point, lr)

    def residual(self, x: Tensor, slope: Tensor, lr: Tensor | float) -> Tensor:
        """The norm of F's gradient or, with a prox, of its gradient mapping."""
        if self.prox is None:
            return norm(movable(slope, self.lr))
        return norm(((x - self.descend(x, slope, lr)) / lr).nan_to_num(0))


@dataclass
class Solution:
    """An approximate minimiser, f's gradient there if it was asked for, and who ran out of steps."""

    x: Tensor
    gradient: Tensor | None
    unsolved: Tensor
