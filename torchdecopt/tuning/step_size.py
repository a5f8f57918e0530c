"""The step size of a method that takes one gradient step a round: given, or from the smoothness."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt.engine.rule import Context, Pace
from torchdecopt.engine.state import State, Vector
from torchdecopt.network.gossip import Gossip
from torchdecopt.network.topology import Topology
from torchdecopt.solvers.curvature import POWER_ITERATIONS, coarse_ratio, smoothness
from torchdecopt.solvers.subproblem import norm
from torchdecopt.tuning.weight import Weight

_ROOM = 0.3  # of 1 / lr: the curvature that an outer loop may add under a step that cannot adapt to it
_ROUNDS_FOR_ROOM = 3  # about 1 / _ROOM, the rounds in which such steps solve that term
_CLEAR = 100  # roundings; a shorter move, or a smaller change of the gradient, measures nothing
_POLL = "smoothness"


@dataclass(frozen=True)
class Smoothness(State):
    """The largest curvature that any worker has met, and the last gradient; ``value`` is 0 at first."""

    prefix = "smoothness/"

    value: float
    x: Vector
    gradient: Vector


class StepSize(Weight):
    """A step of ``share / L``, unless the groups' ``lr`` or ``1 / lam`` is given.

    L starts from a power iteration at the first point, and rises whenever the gradients along the path
    show more: a step that is too long makes the iterates swing along just those directions.

    Args:
        gossip: that of the method, if it has a choice of one.
    """

    def __init__(
        self, share: float, estimated: bool, lam: float | None, topology: Topology, gossip: Gossip | None
    ) -> None:
        super().__init__(lam, topology, gossip)
        self._share, self._estimated = share, estimated

    def init(self, x: Tensor) -> Smoothness | None:
        return Smoothness(0.0, torch.zeros_like(x), torch.zeros_like(x)) if self._estimated else None

    def before_solve(
        self, state: Smoothness | None, c: Tensor, loss_gradient: Tensor, context: Context
    ) -> Smoothness | None:
        if state is None:
            return None
        link, eps, value = context.link, context.objective.eps, state.value
        if not value:
            link.require_finite(loss_gradient)
            own = smoothness(context.objective.loss_gradient, c, loss_gradient, eps, POWER_ITERATIONS)
            return self.measured(Smoothness(0.0, c, loss_gradient), link.flood(own)[0])
        for (largest,) in link.polls.answers(_POLL):
            if value < largest < math.inf:
                value *= coarse_ratio(min(largest / value, 2))
        move, change = norm(c - state.x), norm(loss_gradient - state.gradient)
        clear = (move > _CLEAR * eps * norm(c)) & (change > _CLEAR * eps * norm(loss_gradient))
        link.polls.ask(_POLL, torch.where(clear, change / move, 0))
        return Smoothness(value, c, loss_gradient)

    def measured(self, state: Smoothness, largest: float) -> Smoothness:
        """``state`` with the first estimate that the workers agreed on."""
        return state.replace(value=largest if 0 < largest < math.inf else 1.0)

    def lam(self, state: Smoothness | None, context: Context) -> float:
        if state is None:
            return super().lam(state, context)
        return (state.value + context.objective.curvature) / self._share

    def lr(self, state: Smoothness | None, context: Context) -> Tensor | float:
        """The step size of a method that has no λ."""
        if state is not None:
            return self._share / (state.value + context.objective.curvature)
        lr = context.scope.lr
        assert lr is not None
        return lr

    def pace(self, state: Smoothness | None, context: Context) -> Pace:
        if state is not None:
            advice = Pace(state.value, round(1 / self._share))
        else:  # by the peak rate, since a warm-up outgrows any weight that suits the rate of the moment
            advice = Pace(_ROOM * (self.given or 1 / (context.scope.peak_lr or 1)), _ROUNDS_FOR_ROOM)
        return advice.stretched(self.settling_rounds)
