"""Self-tuning of λ and of the gossip, from the dissimilarity that the iterates meet."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.solvers.subproblem import norm

FIRST_SHARE = 0.3  # of the largest local curvature: λ until the first measurement arrives
FACTOR = 0.9  # λ's target, as a multiple of the measured dissimilarity
PULL = 0.5  # the part of the way to the target, in logarithms, that λ goes per measurement
RISE = 8.0  # a residual this many times its best means divergence
NOISE = 30.0  # roundings within which a change measures nothing


class Similarity(Stateful):
    """Keeps λ near ``δ̂ = max_i ‖h − h⁻‖ / max_i ‖c − c⁻‖``, the same on all workers.

    The correction ``h`` follows ``∇f − ∇f_i``, so δ̂ is the dissimilarity of the Hessians along the path.
    Too small a λ makes the iterates swing along the most dissimilar directions, which raises δ̂. Should the
    residual still grow or stall, ``strikes`` goes up, and with it λ and the gossip steps. Every quantity is
    a ratio, so the loss's scale does not matter.
    """

    _saved = (
        "lam",
        "first",
        "strikes",
        "caution",
        "_best",
        "_best_round",
        "_measured",
        "centre",
        "gradient",
        "correction",
        "_poll",
    )

    def __init__(self, channel: Channel, like: Tensor, eps: float, mu: float) -> None:
        self._channel, self._eps, self._mu = channel, eps, mu
        self._poll = channel.poll(like, 7)
        self.lam = self.first = 0.0
        self.strikes, self.caution = 0, 1.0
        self._best, self._best_round, self._measured = math.inf, 0, False
        self.centre, self.gradient, self.correction = (torch.zeros_like(like) for _ in range(3))

    def start(self, curvature: Tensor, track: Callable[[], None]) -> None:
        """Agree on a first λ. The messages that carry the estimates also warm up the tracker."""
        poll = self._channel.poll(curvature, 1)
        try:
            poll.ask(curvature)
            while not (answers := poll.answers()):
                track()
        finally:
            self._channel.polls.remove(poll)
        largest = answers[0][0]
        self.lam = self.first = FIRST_SHARE * (largest if 0 < largest < math.inf else 1.0)

    def observe(self, centre: Tensor, gradient: Tensor, correction: Tensor, residual: Tensor, unsolved: Tensor, first: bool) -> bool:
        """See a finished round; return whether the method should drop its momentum."""
        struck = False
        for answer in self._poll.answers():
            if all(map(math.isfinite, answer)) and not struck:
                struck = self._adjust(*answer)
        if struck:
            self._poll.clear()
        if not first:
            changes = (norm(a - b) for a, b in [(centre, self.centre), (correction, self.correction), (gradient, self.gradient)])
            self._poll.ask(*changes, residual, norm(centre), norm(gradient), unsolved.to(centre))
        self.centre, self.gradient, self.correction = centre, gradient, correction.clone()
        return struck

    def _adjust(
        self, move: float, change: float, swing: float, residual: float, size: float, slope: float, unsolved: float
    ) -> bool:
        now = self._channel.rounds
        noise = NOISE * self._eps * (slope + self.lam * size)
        if self.lam * move <= noise:
            self._best_round = now
            return False
        # The correction also moves while it catches up by gossip, but no dissimilarity exceeds the curvature.
        target = FACTOR * self.caution * min(change, swing) / move
        if unsolved:
            target = max(target, 2 * self.lam)
        floor = max(self._mu, 10 * self._eps * self.first)
        ratio = max(target, floor) / self.lam
        self.lam *= min(ratio ** (PULL if self._measured else 1), 2.0)
        self._measured = True
        if residual < self._best:
            self._best, self._best_round = residual, now
            self.caution = max(1.0, 0.99 * self.caution)
        patience = 30 + (4 * math.sqrt(self.lam / self._mu) if self._mu else self._best_round)
        failing = residual > RISE * self._best or now - self._best_round > patience
        struck = failing and residual > 10 * noise and self.caution < 1e4
        if struck:
            self.strikes += 1
            self.caution *= 1.5
            self.lam *= 2
            self._best, self._best_round = residual, now
        self.lam = min(self.lam, 1e6 * self.first)
        return struck
