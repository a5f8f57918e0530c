"""Default step sizes, from an estimate of the smoothness."""

import math

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.solvers.curvature import coarse_ratio
from torchdecopt.solvers.subproblem import norm

POWER_ITERATIONS = 8


class Smoothness(Stateful):
    """The largest curvature that any worker has met, the same on all workers.

    It starts from a power iteration at the first point, and rises whenever the gradients along the path
    show more: a step that is too long makes the iterates swing along just those directions.
    """

    _saved = ("value", "x", "gradient", "_poll")

    def __init__(self, channel: Channel, like: Tensor, eps: float) -> None:
        self._channel, self._eps = channel, eps
        self._poll = channel.poll(like, 1)
        self.value = 0.0
        self.x, self.gradient = torch.zeros_like(like), torch.zeros_like(like)

    def start(self, estimate: Tensor, x: Tensor, gradient: Tensor) -> None:
        """Agree on the largest of the workers' first estimates."""
        (largest,) = self._channel.flood(estimate)
        self.value = largest if 0 < largest < math.inf else 1.0
        self.x, self.gradient = x, gradient

    def observe(self, x: Tensor, gradient: Tensor) -> None:
        """See an exact gradient."""
        for (largest,) in self._poll.answers():
            if self.value < largest < math.inf:
                self.value *= coarse_ratio(min(largest / self.value, 2))
        move, change = norm(x - self.x), norm(gradient - self.gradient)
        clear = (move > 100 * self._eps * norm(x)) & (change > 100 * self._eps * norm(gradient))
        self._poll.ask(torch.where(clear, change / move, 0))
        self.x, self.gradient = x, gradient
