"""What lets self-tuning train a loss that is not convex: a limit on a round's move, and a point to go back to."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchdecopt.engine.local_solver import Reach
from torchdecopt.engine.state import Position, State

_RADIUS = 0.1  # of the parameters' norm; a network's Hessian is another one beyond it
_OVERSHOOT = 1.5  # radii; momentum that carries the centre further in a round is dropped
_OVER_CONCAVITY = 6.0  # λ over the most that a loss curves down; the solves meet only a part of that
_OF_CURVATURE = 0.12  # the least λ, as a share of the recent curvature that differs between workers
_FALL = 0.5  # of λ: the least that it may aim for on such a loss, whose curvature grows as it learns
_SURGE = 4.0  # a gradient this many times the recent ones means that a round has failed
_FADING, _QUICK_FADING = 0.95, 0.9  # what a reading leaves of the remembered curvatures, and of the gradient
_RECOVERY = 1.03  # of the radius with each reading, after a failure has halved it


class RoundStatistics(NamedTuple):
    """Maxima over all workers for one round. A change is from the round before."""

    move: float  # ‖c − c⁻‖
    correction_change: float  # ‖h − h⁻‖
    gradient_change: float  # ‖g − g⁻‖
    excess: float  # correction_change less a share of gradient_change, worker by worker
    residual: float
    size: float  # ‖c‖
    slope: float  # ‖g‖
    unsolved: float  # 1 if an inner solve ran out of steps, or of room
    concavity: float = 0.0  # how much a loss curved down in the solve
    round: float = 0.0


@dataclass(frozen=True)
class Guard(State):
    """Readings arrive some rounds late, so a centre waits as the ``candidate`` until its round's is in."""

    prefix = "guard/"
    optional = True

    good: Position
    candidate: Position
    candidate_round: int = -1  # negative while there is none
    retreat_round: int = -1  # the last
    concave: bool = False  # whether any worker's loss has curved down
    concavity: float = 0.0  # the most of late; likewise the next three
    curvature: float = 0.0
    stiffness: float = 0.0  # the curvature in rounds that swung
    slope: float = 0.0
    trust: float = 1.0  # a factor on the radius

    def reach(self) -> Reach:
        """The limit on the next solve."""
        return Reach(self.trust * _RADIUS, self.curvature, self.concave)

    def floor(self, lam: float, seen: RoundStatistics) -> float:
        """The least that ``lam`` may aim for.

        A stiff direction shows only while it swings. Were it forgotten once it is still, λ would fall until it
        swung again.
        """
        if not self.concave:
            unlike = min(1.0, seen.correction_change / seen.gradient_change) if seen.gradient_change else 0.0
            return _OF_CURVATURE * self.stiffness * unlike
        return max(_OVER_CONCAVITY * self.concavity, _OF_CURVATURE * self.curvature, _FALL * lam)

    def failed(self, seen: RoundStatistics) -> bool:
        """Whether that round has thrown the model off."""
        return 0 < _SURGE * self.slope < seen.slope

    def overshot(self, seen: RoundStatistics) -> bool:
        """Whether momentum has carried that round beyond the limit."""
        scale = max(seen.size, seen.residual / self.curvature if self.curvature else 0.0)
        return self.concave and seen.move > _OVERSHOOT * self.trust * _RADIUS * scale

    def following(self, seen: RoundStatistics, swung: bool) -> "Guard":
        """After a reading of a round that has not failed. It ``swung`` if its residual was not the best so far."""
        guard = (
            self.replace(good=self.candidate, candidate_round=-1) if 0 <= self.candidate_round <= seen.round else self
        )
        return guard.replace(
            concave=self.concave or seen.concavity > 0,
            concavity=max(_FADING * self.concavity, seen.concavity),
            curvature=max(_FADING * self.curvature, seen.gradient_change / seen.move),
            stiffness=max(_FADING * self.stiffness, swung * seen.gradient_change / seen.move),
            slope=max(_QUICK_FADING * self.slope, seen.slope),
            trust=min(1.0, _RECOVERY * self.trust),
        )

    def retreating(self, seen: RoundStatistics, now: int) -> "Guard":
        """After a reading of one that has. The gradient is measured anew, since the loss itself may have changed."""
        concave = self.concave or seen.concavity > 0
        return self.replace(concave=concave, trust=self.trust / 2, slope=0.0, candidate_round=-1, retreat_round=now)

    def proposing(self, centre: Tensor, now: int) -> "Guard":
        """With this round's centre as the candidate, unless one is waiting."""
        return self if self.candidate_round >= 0 else self.replace(candidate=centre, candidate_round=now)
