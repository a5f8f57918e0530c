"""Adaptive restarts, which stand in for an unknown strong convexity, and catch a runaway.

Both are decided by a poll, so that all workers restart in the same round.
"""

import math

import torch
from torch import Tensor

from torchdecopt.engine.rule import Context
from torchdecopt.solvers.subproblem import dot, norm

_RUNAWAY = 30  # a residual this many times its best is more than momentum's usual swing
_RESIDUAL_FLOOR = 100  # roundings of x; a best residual below them would make noise look like a runaway
_STILL = 4  # roundings of x within which a move has no direction


def uphill(poll: str, context: Context, centre: Tensor, x: Tensor, previous: Tensor) -> bool:
    """Whether the momentum carries the iterates uphill, or only amplifies rounding.

    The test is O'Donoghue and Candès's gradient scheme, on the step from ``centre`` to ``x`` that followed
    the iterate ``previous``.
    """
    polls = context.link.polls
    if any(highest > negated_lowest for highest, negated_lowest in polls.answers(poll)):
        polls.clear(poll)
        return True
    slope, move = centre - x, x - previous
    cosine = dot(slope / norm(slope), move / norm(move)).nan_to_num(1)
    cosine = torch.where(norm(move) > _STILL * context.objective.eps * norm(x), cosine, 1)
    polls.ask(poll, cosine, -cosine)
    return False


def runaway(poll: str, context: Context, best: float, centre: Tensor, x: Tensor, weight: float) -> tuple[float, bool]:
    """Report a proximal step of that ``weight`` from ``centre`` to ``x``.

    Returns the best residual so far, and whether one has grown far beyond it; the watch then starts afresh.
    """
    polls = context.link.polls
    for (residual,) in polls.answers(poll):
        if residual > _RUNAWAY * best:
            polls.clear(poll)
            return math.inf, True
        best = min(best, residual or math.inf)
    polls.ask(poll, weight * torch.maximum(norm(centre - x), _RESIDUAL_FLOOR * context.objective.eps * norm(x)))
    return best, False
