"""Adaptive restarts, which stand in for an unknown strong convexity, and catch a runaway."""

import math

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.solvers.subproblem import dot, norm


class Runaway(Stateful):
    """Says when a residual has grown far beyond its best, on all workers in the same round."""

    _saved = ("_poll", "_best")

    def __init__(self, channel: Channel, like: Tensor, eps: float) -> None:
        self._poll, self._eps, self._best = channel.poll(like, 1), eps, math.inf

    def due(self, centre: Tensor, x: Tensor, weight: float) -> bool:
        """Report a proximal step of that ``weight`` from ``centre`` to ``x``."""
        for (residual,) in self._poll.answers():
            if residual > 30 * self._best:
                self.forget()
                return True
            self._best = min(self._best, residual or math.inf)
        self._poll.ask(weight * torch.maximum(norm(centre - x), 100 * self._eps * norm(x)))
        return False

    def forget(self) -> None:
        """Start watching afresh."""
        self._poll.clear()
        self._best = math.inf


class Restarts(Stateful):
    """Says when to drop the momentum: once it carries the iterates uphill, or only amplifies rounding.

    The test is O'Donoghue and Candès's gradient scheme, decided by a poll
    so that all workers restart in the same round.
    """

    _saved = ("_poll",)

    def __init__(self, channel: Channel, like: Tensor, eps: float) -> None:
        self._poll, self._eps = channel.poll(like, 2), eps

    def due(self, centre: Tensor, x: Tensor, previous: Tensor) -> bool:
        """Report the step from ``centre`` to ``x``, which followed the iterate ``previous``."""
        if any(highest > negated_lowest for highest, negated_lowest in self._poll.answers()):
            self._poll.clear()
            return True
        uphill, move = centre - x, x - previous
        cosine = dot(uphill / norm(uphill), move / norm(move)).nan_to_num(1)
        cosine = torch.where(norm(move) > 4 * self._eps * norm(x), cosine, 1)
        self._poll.ask(cosine, -cosine)
        return False
