"""Keeps the solve of a subproblem near its centre, once the loss has shown that it is not convex."""

import math

import torch
from torch import Tensor

from torchdecopt.engine.local_solver import Reach
from torchdecopt.solvers.subproblem import Subproblem, dot, norm

_OBTUSE = 0.05  # the cosine between a step and the gradient's change below minus which they prove concavity
_CLEAR = 100  # roundings of the gradient; a smaller change of it proves nothing


class Trust:
    """Where the loss curves down more than λ curves up, the subproblem has no minimum near its centre.

    Attributes:
        concavity: ``[workers, 1]``, the most that the loss has curved down along a step; 0 if it never has.
    """

    def __init__(self, problem: Subproblem, reach: Reach) -> None:
        self._problem, self._binding, self._size = problem, reach.binding, norm(problem.centre)
        step = norm(problem.centre_gradient + problem.correction) / reach.curvature
        self._radius = reach.share * torch.fmax(self._size, step)
        self.concavity = torch.zeros_like(problem.memory)

    def see(self, step: Tensor, change: Tensor, gradient: Tensor) -> None:
        """A step, the ``change`` of f's gradient along it, and that gradient."""
        problem, length = self._problem, norm(step)
        change = change.sub(step, alpha=problem.shift) if problem.shift else change
        size, curvature = norm(change), dot(step, change) / length / length
        clear = (size > _CLEAR * problem.eps * norm(gradient)) & (length > math.sqrt(problem.eps) * self._size)
        proven = clear & (curvature * length < -_OBTUSE * size)
        self.concavity = torch.where(proven, torch.maximum(self.concavity, -curvature), self.concavity)

    def shares(self, move: Tensor) -> Tensor:
        """How much of a ``move`` from the centre each worker may make: 1 for all of it."""
        shares = (self._radius / norm(move)).clamp(max=1).nan_to_num(1)
        return shares if self._binding else torch.where(self.concavity > 0, shares, 1)
