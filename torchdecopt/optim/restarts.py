"""Adaptive restarts, which stand in for an unknown strong convexity."""

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.solvers.subproblem import dot, norm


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
