"""What the proximal rules add under local steps, where gradients are noisy and rounds are rare."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.local_solver import Result
from torchdecopt.engine.state import Momentum, State
from torchdecopt.solvers.subproblem import dot


@dataclass(frozen=True)
class Carry(State):
    """What one round of local steps hands to the next.

    An extrapolated point makes a good centre, but a worse model than the one that the steps have just reached.
    So the parameters stop short of the new centre, and the next round's steps go the ``lead`` in equal parts.
    """

    prefix = "recipe/"

    gradual: bool  # false in a run of the first release, whose parameters jump to the centre
    lead: Momentum
    velocity: Momentum | None


class Recipe:
    """A damped tracker, and Nesterov's momentum on the rounds' moves. By default neither acts."""

    def __init__(self, tracker_gain: float | None, outer_momentum: float | None) -> None:
        self.tracker_gain = checks.number(
            "tracker_gain", 1 if tracker_gain is None else tracker_gain, zero=True, most=1
        )
        self.momentum = checks.number("outer_momentum", outer_momentum or 0, zero=True)
        if self.momentum >= 1:
            raise ValueError(f"outer_momentum must be below 1, got {self.momentum:g}")

    def init(self, x: Tensor) -> Carry:
        """The state before the first round."""
        zeros = torch.zeros_like(x)
        return Carry(True, zeros, zeros if self.momentum else None)

    def carried(self, state: Carry, move: Tensor, centre: Tensor, safe: Tensor) -> tuple[Carry, Tensor, Tensor | None]:
        """With ``d`` the round's ``move`` to the new ``centre``: ``u ← β u + d``, and the centre goes on by ``β u``.

        Returns the new state, the parameters, which stop at the ``safe`` point, and ``β u``.
        """
        push = None
        if state.velocity is not None:
            velocity = move.add(state.velocity, alpha=self.momentum)
            state, push = state.replace(velocity=velocity), self.momentum * velocity
            centre = centre + push
        return (state.replace(lead=centre - safe), safe, push) if state.gradual else (state, centre, push)


def mixed_point(solved: Result, move: Tensor) -> Tensor:
    """About what gossip would make of the steps' end point, given the ``move`` that it gave their descent.

    The two nearly point the same way, so one message serves both.
    """
    share = dot(solved.point - solved.centre, solved.descent) / dot(solved.descent, solved.descent)
    shares = torch.where(solved.descent == 0, 1, share.nan_to_num_(1, 1, 1).clamp_(0, 1))  # held entries have no lead
    return torch.addcmul(solved.point, move, shares)
