"""Regularisers and constraints, given to an optimizer or a parameter group as ``prox=``.

An operator sees the parameters of its group as one vector. Any function ``(tensor, step) -> tensor`` is
also accepted: it is called for one parameter of one worker at a time, with ``step`` a float.

>>> L1(0.5)(torch.tensor([-2.0, 0.2, 1.0]), step=1.0)
tensor([-1.5000,  0.0000,  0.5000])
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt import checks

__all__ = ["L1", "Box", "ElasticNet", "GroupLasso", "L2Ball", "NonNegative", "Prox"]

Shapes = Sequence[Sequence[int]]


class Prox(ABC):
    """A convex function ``r``, known by ``argmin_y r(y) + ‖y − x‖² / (2 step)``.

    In both methods ``x`` is ``[workers, d]``: the group's parameters, of the given ``shapes``, end to end.
    """

    @abstractmethod
    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        """The proximal point of each row, as a new tensor. ``step`` is ``[workers, 1]``."""

    def value(self, x: Tensor, shapes: Shapes) -> Tensor:
        """``r`` at each row, for reporting only. A constraint counts as 0."""
        return x.new_zeros(len(x))

    def __call__(self, x: Tensor, step: float = 1.0) -> Tensor:
        """The proximal point of a single tensor."""
        return self.apply(x.reshape(1, -1), x.new_full((1, 1), step), [x.shape]).reshape(x.shape)

    def __repr__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True)
class L1(Prox):
    """``weight · ‖x‖₁``."""

    weight: float

    def __post_init__(self) -> None:
        checks.number("the L1 weight", self.weight, zero=True)

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        return x - x.clamp(-self.weight * step, self.weight * step)

    def value(self, x: Tensor, shapes: Shapes) -> Tensor:
        return self.weight * x.abs().sum(1)


@dataclass(frozen=True)
class ElasticNet(Prox):
    """``l1 · ‖x‖₁ + l2 / 2 · ‖x‖²``."""

    l1: float
    l2: float

    def __post_init__(self) -> None:
        checks.number("l1", self.l1, zero=True)
        checks.number("l2", self.l2, zero=True)

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        return L1(self.l1).apply(x, step, shapes) / (1 + self.l2 * step)

    def value(self, x: Tensor, shapes: Shapes) -> Tensor:
        return L1(self.l1).value(x, shapes) + self.l2 / 2 * x.square().sum(1)


class GroupLasso(Prox):
    """``weight · Σ ‖x_g‖`` over disjoint groups.

    Args:
        groups: lists of positions in the flattened parameters; positions in no list go unpenalised.
        dim: without ``groups``, each index along this dimension of each parameter is a group. The default,
            the last, drops whole input features of a linear layer.
    """

    def __init__(self, weight: float, groups: Sequence[Sequence[int]] | None = None, *, dim: int | None = None) -> None:
        self.weight = checks.number("the group lasso weight", weight, zero=True)
        if groups is not None and dim is not None:
            raise ValueError("GroupLasso takes groups or dim, not both")
        self.dim = -1 if dim is None else dim
        self.groups = groups and [[checks.count("a position", i, 0) for i in group] for group in groups]
        positions = [i for group in self.groups or [] for i in group]
        if len(set(positions)) < len(positions):
            raise ValueError("GroupLasso's groups overlap; list each position once")
        self._labels: dict[tuple[object, ...], Tensor] = {}

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        labels, norms = self._norms(x, shapes)
        scale = torch.where(norms > self.weight * step, 1 - self.weight * step / norms, 0)
        scale[:, 0] = 1
        return x * scale[:, labels]

    def value(self, x: Tensor, shapes: Shapes) -> Tensor:
        return self.weight * self._norms(x, shapes)[1][:, 1:].sum(1)

    def _norms(self, x: Tensor, shapes: Shapes) -> tuple[Tensor, Tensor]:
        key = (*map(tuple, shapes), x.device)
        if key not in self._labels:
            self._labels[key] = self._label(shapes).to(x.device)
        labels = self._labels[key]
        return labels, x.new_zeros(len(x), int(labels.max()) + 1).index_add_(1, labels, x.square()).sqrt()

    def _label(self, shapes: Shapes) -> Tensor:
        """Each position's group, counted from 1; 0 marks the unpenalised."""
        if self.groups is not None:
            labels = torch.zeros(sum(map(math.prod, shapes)), dtype=torch.int64)
            for label, group in enumerate(self.groups, 1):
                if group and max(group) >= len(labels):
                    raise ValueError(f"GroupLasso names position {max(group)}, beyond {len(labels)} values")
                labels[list(group)] = label
            return labels
        pieces, used = [], 1
        for shape in (tuple(shape) or (1,) for shape in shapes):
            if not -len(shape) <= self.dim < len(shape):
                raise ValueError(
                    f"a parameter of shape {shape} has no dimension {self.dim}; "
                    "move it to a parameter group without this GroupLasso"
                )
            view = [1] * len(shape)
            view[self.dim] = shape[self.dim]
            pieces.append((used + torch.arange(shape[self.dim])).view(view).expand(shape).flatten())
            used += shape[self.dim]
        return torch.cat(pieces)

    def __repr__(self) -> str:
        return f"GroupLasso(weight={self.weight}, groups={self.groups}, dim={self.dim})"


@dataclass(frozen=True)
class Box(Prox):
    """The constraint ``lower ≤ x ≤ upper``, on every entry."""

    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise ValueError(f"the box is empty: lower={self.lower} must not exceed upper={self.upper}")

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        return x.clamp(self.lower, self.upper)


class NonNegative(Box):
    """The constraint ``x ≥ 0``."""

    def __init__(self) -> None:
        super().__init__(0.0)


@dataclass(frozen=True)
class L2Ball(Prox):
    """The constraint ``‖x‖ ≤ radius``, on the group's parameters together."""

    radius: float

    def __post_init__(self) -> None:
        checks.number("radius", self.radius)

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        return x * (self.radius / x.norm(dim=1, keepdim=True)).clamp(max=1)


class _Function(Prox):
    """A user's function of one parameter of one worker."""

    def __init__(self, function: Callable[[Tensor, float], Tensor]) -> None:
        self._function = function

    def apply(self, x: Tensor, step: Tensor, shapes: Shapes) -> Tensor:
        result, sizes = x.clone(), [math.prod(shape) for shape in shapes]
        for row, length in zip(result, step.flatten().tolist(), strict=True):
            for piece, shape in zip(row.split(sizes), shapes, strict=True):
                point = self._function(piece.view(tuple(shape)), length)
                if not isinstance(point, Tensor) or point.shape != tuple(shape):
                    raise ValueError(f"prox must return a tensor of its argument's shape, {tuple(shape)}")
                piece.copy_(point.flatten())
        return result

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", type(self._function).__name__)


ProxLike = Prox | Callable[[Tensor, float], Tensor]


def as_prox(value: object) -> Prox | None:
    if value is None or isinstance(value, Prox):
        return value
    if callable(value) and not isinstance(value, type):
        return _Function(value)
    raise TypeError(f"prox must be an operator such as prox.L1(0.01), or a function (x, step); got {value!r}")
