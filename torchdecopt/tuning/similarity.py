"""Self-tuning of λ and of the gossip, from the dissimilarity that the iterates meet."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdecopt.engine.local_solver import Reach
from torchdecopt.engine.rule import Context, Pace
from torchdecopt.engine.state import State, Vector
from torchdecopt.network.gossip import Gossip, cheapest
from torchdecopt.network.topology import Topology
from torchdecopt.solvers import determinism
from torchdecopt.solvers.curvature import coarse_ratio, concavity, smoothness
from torchdecopt.solvers.subproblem import norm
from torchdecopt.tuning.guard import Guard, RoundStatistics
from torchdecopt.tuning.weight import Outcome, Verdict, Weight

LOOSEST = 0.6  # contraction of the gossip; weaker gossip cannot hold momentum
_TIGHTEST = 0.25  # beyond this, more exchanges a round cost more than the rounds that they save
_TIGHTENING, _TIGHTENINGS = 0.7, 4  # each of the first backoffs asks for this much less disagreement
_FIRST_SHARE = 0.2  # of the largest local curvature: λ until the first measurement arrives
_ABSORBED = 0.4  # of a worker's own curvature: the dissimilarity that its local solve takes up unaided
_LEAST_SHARE = 1 / 30  # of the curvature: a smaller λ gains nothing, and SPDO divides rounding errors by it
_KEPT_UNDER_OUTER_LOOP = 0.05  # of λ, where an outer loop's term does the rest of its work
_RISE = 8.0  # a residual this many times its best means divergence
_RETREAT = 4.0  # the factor on λ when a round has failed
_PATIENCE = 30  # rounds without a new best residual, beyond those that momentum needs, that mean a stall
_NOISE = 30.0  # roundings within which a change measures nothing
_MOST_CAUTION, _MOST_GROWTH = 1e4, 1e6  # where backing off ends, so that nothing overflows
_POLL, _FIRST_POLL = "similarity", "curvature"


@dataclass(frozen=True)
class SimilarityState(State):
    """What the tuner has learnt, and the last round's vectors."""

    prefix = "similarity/"

    centre: Vector
    gradient: Vector
    correction: Vector
    guard: Guard | None  # states of format 1 have none, and go on as they began
    lam: float = 0.0
    first: float = 0.0  # the first λ
    measured: bool = False
    contraction: float = LOOSEST  # what the gossip should achieve
    unlikeness: float = 1.0
    backoffs: int = 0
    caution: float = 1.0  # a factor on the measured λ, which each backoff raises
    doubt: float = 0.0  # from 0 to 1, how little the workers' own curvature is counted on
    best: float = math.inf  # residual
    best_round: int = 0


class Similarity(Weight):
    """Keeps λ near ``max_i (‖h − h⁻‖ − 0.4 ‖g − g⁻‖) / max_i ‖c − c⁻‖``, the same on all workers.

    The correction ``h`` follows ``∇f − ∇f_i``, so its change is the dissimilarity of the Hessians along the
    path, and λ has to cover the part that a worker's own curvature does not. Too small a λ makes the
    iterates swing along the most dissimilar directions, which raises the measure. Should the residual still
    grow or stall, the tuner backs off: λ doubles, the gossip tightens and the momentum restarts. The gossip
    also tightens when λ is small beside the curvature, since a round then gains as much as its gossip
    allows. Every quantity is a ratio, so the loss's scale does not matter.

    The loss need not be convex: a :class:`Guard` watches over the run.

    Args:
        gossip: an operator to keep to; by default the cheapest that achieves the ``loosest`` contraction or less.
    """

    def __init__(self, mu: float, topology: Topology, gossip: Gossip | None, loosest: float) -> None:
        super().__init__(None, topology, gossip or cheapest(topology, loosest))
        self._mu, self._loosest, self._chooses_gossip = mu, loosest, gossip is None

    def init(self, x: Tensor) -> SimilarityState:
        zeros = torch.zeros_like(x)
        return SimilarityState(zeros, zeros, zeros, Guard(x, x))

    def start(
        self, state: SimilarityState, c: Tensor, loss_gradient: Tensor, context: Context, track: Callable[[], object]
    ) -> tuple[SimilarityState, Tensor]:
        """Agree on a first λ. The messages that carry the estimates also warm up the tracker."""
        polls, gradient, eps = context.link.polls, context.objective.loss_gradient, context.objective.eps
        curvature = smoothness(gradient, c, loss_gradient, eps)
        doubtful = norm(c) > 0  # no network starts from zero
        probed = [concavity(gradient, c, loss_gradient, curvature, eps, doubtful)] if state.guard else []
        polls.ask(_FIRST_POLL, curvature, *probed)
        while not (answers := polls.answers(_FIRST_POLL)):
            track()
        largest, downward = answers[0][0] or 1.0, max(answers[0][1:], default=0.0)
        lam = largest if downward else _FIRST_SHARE * largest
        guard = state.guard and state.guard.replace(concave=downward > 0, concavity=downward, curvature=largest)
        return state.replace(lam=lam, first=lam, guard=guard, measured=downward > 0), curvature

    def before_solve(
        self, state: SimilarityState, c: Tensor, loss_gradient: Tensor, context: Context
    ) -> SimilarityState:
        """In the run's second round, see whether the closure is still that of the first."""
        if context.rounds == 1 and context.scope.whole and state.guard and state.guard.candidate_round == 0:
            objective = context.objective
            rounding = _NOISE * objective.eps * state.guard.curvature * norm(state.centre)
            took_part = norm(state.gradient) > 0
            determinism.check(objective.loss_gradient, state.centre, state.gradient, rounding, took_part)
        return state

    def after_round(
        self, state: SimilarityState, outcome: Outcome, context: Context
    ) -> tuple[SimilarityState, Verdict]:
        polls, backoffs, restart = context.link.polls, state.backoffs, False
        for answer in polls.answers(_POLL):
            seen, guard = RoundStatistics(*answer), state.guard
            if state.lam * seen.move <= _noise(state, seen, context):
                state = state.replace(best_round=context.rounds)
                continue
            if guard and self._watches(guard) and guard.failed(seen):
                polls.clear(_POLL)
                return _retreated(state, guard.retreating(seen, context.rounds)), Verdict(True, guard.good)
            if guard:
                state = state.replace(guard=guard.following(seen, swung=seen.residual > state.best))
                restart |= guard.overshot(seen)
            state = self._adjusted(state, seen, context)
            if state.backoffs > backoffs:
                polls.clear(_POLL)
                break
        if not outcome.first:
            polls.ask(_POLL, *_question(state, outcome, context.rounds))
        guard = state.guard and state.guard.proposing(outcome.centre, context.rounds)
        state = state.replace(centre=outcome.centre, gradient=outcome.loss_gradient, correction=outcome.correction)
        return state.replace(guard=guard), Verdict(restart or state.backoffs > backoffs)

    def reach(self, state: SimilarityState) -> Reach | None:
        return state.guard.reach() if state.guard and self._watches(state.guard) else None

    def _watches(self, guard: Guard) -> bool:
        """A ``mu`` is taken as a promise of convexity, unless the first round has shown otherwise."""
        return guard.concave or not self._mu

    def lam(self, state: SimilarityState, context: Context) -> float:
        return max(state.lam - context.objective.curvature, _KEPT_UNDER_OUTER_LOOP * state.lam)

    def gossip(self, state: SimilarityState) -> Gossip:
        if not self._chooses_gossip:
            return super().gossip(state)
        tightening = _TIGHTENING ** min(state.backoffs, _TIGHTENINGS)
        return cheapest(self.topology, min(state.contraction, self._loosest) * tightening)

    def unlikeness(self, state: SimilarityState) -> float:
        return state.unlikeness

    def pace(self, state: SimilarityState, context: Context) -> Pace:
        retreated = state.guard is not None and state.guard.retreat_round == context.rounds
        return Pace(state.lam, self.settling_rounds, guarded=True, retreated=retreated)

    def _adjusted(self, state: SimilarityState, seen: RoundStatistics, context: Context) -> SimilarityState:
        now, eps, noise = context.rounds, context.objective.eps, _noise(state, seen, context)
        state = self._following(state, seen, now, eps)
        if seen.residual < state.best:
            state = state.replace(best=seen.residual, best_round=now, caution=max(1.0, 0.99 * state.caution))
        patience = _PATIENCE + (4 * math.sqrt(state.lam / self._mu) if self._mu else state.best_round)
        failing = seen.residual > _RISE * state.best or now - state.best_round > patience
        if failing and seen.residual > 10 * noise and state.caution < _MOST_CAUTION:
            state = state.replace(backoffs=state.backoffs + 1, caution=1.5 * state.caution, lam=2 * state.lam)
            state = state.replace(best=seen.residual, best_round=now)
        return state.replace(lam=min(state.lam, _MOST_GROWTH * state.first))

    def _following(self, state: SimilarityState, seen: RoundStatistics, now: int, eps: float) -> SimilarityState:
        """Move λ towards the measured dissimilarity, and the gossip and the damping with it."""
        curvature = seen.gradient_change / seen.move
        # While the residual makes no progress, count less and less on the workers' own curvature.
        stalled = seen.residual > state.best and now - state.best_round > 2
        doubt = min(1.0, 0.9 * state.doubt + 0.1 * stalled)
        excess = seen.excess + doubt * (seen.correction_change - seen.excess)
        # The correction also moves while it catches up by gossip, but no dissimilarity exceeds the curvature.
        target = state.caution * min(excess / seen.move, curvature)
        floor = max(self._mu / 2, _LEAST_SHARE * curvature, 10 * eps * state.first)
        floor = max(floor, state.guard.floor(state.lam, seen)) if state.guard else floor
        target = max(target, floor, (2 if seen.unsolved else 0.1) * state.lam)
        lam = state.lam * coarse_ratio(min((target / state.lam) ** (0.5 if state.measured else 1), 2.0))
        state = state.replace(lam=lam, doubt=doubt, measured=True)
        if not curvature:
            return state
        unlikeness = coarse_ratio(min(1, 1.5 * seen.correction_change / seen.gradient_change) ** 2)
        contraction = min(LOOSEST, max(_TIGHTEST, math.sqrt(state.contraction * 2 * lam / curvature)))
        return state.replace(unlikeness=(state.unlikeness + unlikeness) / 2, contraction=contraction)


def _noise(state: SimilarityState, seen: RoundStatistics, context: Context) -> float:
    """The gradient that rounding alone accounts for."""
    return _NOISE * context.objective.eps * (seen.slope + state.lam * seen.size)


def _question(state: SimilarityState, outcome: Outcome, now: int) -> list[Tensor]:
    """Each worker's part of a :class:`RoundStatistics`."""
    c, g = outcome.centre, outcome.loss_gradient
    move, changes = norm(c - state.centre), (norm(outcome.correction - state.correction), norm(g - state.gradient))
    excess = changes[0] - _ABSORBED * changes[1]
    columns = [move, *changes, excess, outcome.residual(), norm(c), norm(g), outcome.unsolved.to(c)]
    if state.guard is not None:
        downward = torch.zeros_like(move) if outcome.concavity is None else outcome.concavity
        columns += [downward, torch.full_like(move, now)]
    return columns


def _retreated(state: SimilarityState, guard: Guard) -> SimilarityState:
    """At the last good point. Its own reading will show no move, and be passed over."""
    lam, caution = min(_RETREAT * state.lam, _MOST_GROWTH * state.first), min(1.5 * state.caution, _MOST_CAUTION)
    return state.replace(guard=guard, centre=guard.good, lam=lam, caution=caution, best=math.inf)
