"""Self-tuning of λ and of the gossip, from the dissimilarity that the iterates meet."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.solvers.curvature import coarse_ratio
from torchdecopt.solvers.subproblem import norm

LOOSEST = 0.6  # contraction of the gossip; weaker gossip cannot hold momentum
_TIGHTEST = 0.25
_FIRST_SHARE = 0.2  # of the largest local curvature: λ until the first measurement arrives
_ABSORBED = 0.4  # of a worker's own curvature: the dissimilarity that its local solve takes up unaided
_RISE = 8.0  # a residual this many times its best means divergence
_NOISE = 30.0  # roundings within which a change measures nothing


class Reading(NamedTuple):
    """Maxima over all workers for one round. A change is from the round before."""

    move: float  # ‖c − c⁻‖
    drift: float  # ‖h − h⁻‖
    swing: float  # ‖g − g⁻‖
    excess: float  # drift − 0.4 swing, worker by worker
    residual: float
    size: float  # ‖c‖
    slope: float  # ‖g‖
    unsolved: float  # 1 if an inner solve ran out of steps


class Similarity(Stateful):
    """Keeps λ near ``max_i (‖h − h⁻‖ − 0.4 ‖g − g⁻‖) / max_i ‖c − c⁻‖``, the same on all workers.

    The correction ``h`` follows ``∇f − ∇f_i``, so its change is the dissimilarity of the Hessians along the
    path, and λ has to cover the part that a worker's own curvature does not. Too small a λ makes the
    iterates swing along the most dissimilar directions, which raises the measure. Should the residual still
    grow or stall, that is a strike: λ doubles, the gossip tightens and the momentum restarts. Every
    quantity is a ratio, so the loss's scale does not matter.

    Attributes:
        contraction: what the gossip should achieve; tighter when λ is small beside the curvature, since a
            round then gains as much as its gossip allows.
        unlikeness: from 0 to 1, how much of the gradients' change differs between workers.
    """

    _saved = (
        *("lam", "contraction", "unlikeness", "strikes", "_first", "_caution", "_best", "_best_round", "_measured"),
        *("_doubt", "_centre", "_gradient", "_correction", "_poll"),
    )

    def __init__(self, channel: Channel, like: Tensor, eps: float, mu: float) -> None:
        self._channel, self._eps, self._mu = channel, eps, mu
        self._poll = channel.poll(like, len(Reading._fields))
        self.lam = self._first = 0.0
        self.contraction, self.unlikeness = LOOSEST, 1.0
        self.strikes, self._caution, self._doubt = 0, 1.0, 0.0
        self._best, self._best_round, self._measured = math.inf, 0, False
        self._centre, self._gradient, self._correction = (torch.zeros_like(like) for _ in range(3))

    def start(self, curvature: Tensor, track: Callable[[], None]) -> None:
        """Agree on a first λ. The messages that carry the estimates also warm up the tracker."""
        poll = self._channel.poll(curvature, 1)
        try:
            poll.ask(curvature)
            while not (answers := poll.answers()):
                track()
        finally:
            self._channel.polls.remove(poll)
        self.lam = self._first = _FIRST_SHARE * (answers[0][0] or 1.0)

    def observe(self, c: Tensor, g: Tensor, h: Tensor, residual: Tensor, unsolved: Tensor, first: bool) -> bool:
        """See a finished round; return whether the method should drop its momentum."""
        struck = any(self._adjust(Reading(*answer)) for answer in self._poll.answers())
        if struck:
            self._poll.clear()
        if not first:
            move, drift, swing = norm(c - self._centre), norm(h - self._correction), norm(g - self._gradient)
            self._poll.ask(move, drift, swing, drift - _ABSORBED * swing, residual, norm(c), norm(g), unsolved.to(c))
        self._centre, self._gradient, self._correction = c, g, h.clone()
        return struck

    def _adjust(self, seen: Reading) -> bool:
        noise = _NOISE * self._eps * (seen.slope + self.lam * seen.size)
        if self.lam * seen.move <= noise:
            self._best_round = self._channel.rounds
            return False
        curvature = seen.swing / seen.move
        # While the residual makes no progress, count less and less on the workers' own curvature.
        stalled = seen.residual > self._best and self._channel.rounds - self._best_round > 2
        self._doubt = min(1.0, 0.9 * self._doubt + 0.1 * stalled)
        excess = seen.excess + self._doubt * (seen.drift - seen.excess)
        # The correction also moves while it catches up by gossip, but no dissimilarity exceeds the curvature.
        target = self._caution * min(excess / seen.move, curvature)
        # A λ far below the curvature gains nothing, and SPDO divides rounding errors by it.
        floor = max(self._mu / 2, curvature / 30, 10 * self._eps * self._first)
        target = max(target, floor, (2 if seen.unsolved else 0.1) * self.lam)
        self.lam *= coarse_ratio(min((target / self.lam) ** (0.5 if self._measured else 1), 2.0))
        self._measured = True
        if curvature:
            self.unlikeness = (self.unlikeness + coarse_ratio(min(1, 1.5 * seen.drift / seen.swing) ** 2)) / 2
            self.contraction = min(LOOSEST, max(_TIGHTEST, math.sqrt(self.contraction * 2 * self.lam / curvature)))
        struck = self._failing(seen.residual) and seen.residual > 10 * noise and self._caution < 1e4
        if struck:
            self.strikes += 1
            self._caution *= 1.5
            self.lam *= 2
            self._best, self._best_round = seen.residual, self._channel.rounds
        self.lam = min(self.lam, 1e6 * self._first)
        return struck

    def _failing(self, residual: float) -> bool:
        now = self._channel.rounds
        if residual < self._best:
            self._best, self._best_round = residual, now
            self._caution = max(1.0, 0.99 * self._caution)
        patience = 30 + (4 * math.sqrt(self.lam / self._mu) if self._mu else self._best_round)
        return residual > _RISE * self._best or now - self._best_round > patience
