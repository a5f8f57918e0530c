"""DCatalyst's outer loop. It sees only the iterates of the method it accelerates."""

import math

from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.channel import Channel
from torchdecopt.optim.layout import Layout
from torchdecopt.optim.restarts import Restarts, Runaway

_FIRST_ALPHA = (math.sqrt(5) - 1) / 2


def stretched(advice: tuple[float | None, int], rounds: int) -> tuple[float | None, int]:
    """A base's ``(delta, inner rounds)``, lengthened to ``rounds``: a longer loop can solve a weaker term."""
    delta, least = advice
    return advice if rounds <= least else (delta and delta * least / rounds, rounds)


class OuterLoop(Stateful):
    """Holds the proximal term ``delta / 2 ‖x − z‖²``, and moves ``z`` every few rounds.

    ``delta`` is ``None`` while the base has not named one. In the ``local_steps`` style with the default λ
    it stays so, and the term is then as strong as that λ.
    """

    _saved = (
        "z",
        "previous",
        "alpha",
        "count",
        "inner_round",
        "length",
        "started",
        "_chosen",
        "_restarts",
        "_runaway",
        "_stretch",
    )

    def __init__(
        self, delta: float | None, mu: float | None, inner_rounds: int | None, max_momentum: float, noisy: bool
    ) -> None:
        self._given, self._mu, self._inner_rounds, self._max_momentum = delta, mu, inner_rounds, max_momentum
        self._noisy = noisy
        # Left to itself, the loop starts the base at z, which saves it the rounds spent in getting there.
        self._from_centre = delta is None and inner_rounds is None and not noisy

    def reset(self, layout: Layout, channel: Channel) -> None:
        """Start afresh."""
        self.z, self.previous = layout.zeros(), layout.zeros()
        self.alpha, self._chosen = _FIRST_ALPHA, 0.0
        self.count = self.inner_round = self.length = 0
        self.started = False
        adaptive = not self._noisy and (self._mu is None or self._from_centre)
        self._restarts = Restarts(channel, self.z, layout.eps) if adaptive else None
        # Inner loops that prove too short for the momentum are doubled.
        self._runaway, self._stretch = Runaway(channel, self.z, layout.eps) if self._from_centre else None, 1

    @property
    def delta(self) -> float | None:
        """The proximal weight in force."""
        return self._given if self._given is not None else self._chosen or None

    def begin(self, x: Tensor) -> Tensor:
        """The point from which the base starts its round."""
        if not self.started:
            self.z, self.previous, self.started = x.clone(), x.clone(), True
        return self.z.clone() if self._from_centre and not self.inner_round else x

    def end(self, x: Tensor, pace: tuple[float | None, int]) -> None:
        """Count a round that ended at ``x``; ``pace`` is the base's advice on delta and the inner rounds."""
        self.inner_round += 1
        if self._inner_rounds is not None:
            self.length = self._inner_rounds
        elif self._mu == 0 and not self._noisy and not self._from_centre:
            self.length = max(1, math.ceil(math.log(self.count + 1)))
        else:
            self.length = self._stretch * pace[1] if self._from_centre or self._noisy else max(3, pace[1])
        if self.inner_round < self.length:
            self._chosen = self._chosen or pace[0] or 0.0
            return
        if self._runaway is not None and self._chosen != pace[0]:
            self._runaway.forget()  # the base is adapting by itself
        self._chosen = pace[0] or 0.0
        alpha = self.alpha
        if self._mu and self.delta is not None:
            alpha = self.alpha = math.sqrt(self._mu / (self._mu + self.delta))
        else:
            self.alpha = alpha * (math.sqrt(alpha**2 + 4) - alpha) / 2
        momentum = min(alpha * (1 - alpha) / (alpha**2 + self.alpha), self._max_momentum)
        if self._restarts is not None and self._restarts.due(self.z, x, self.previous):
            self.alpha, momentum = _FIRST_ALPHA, 0.0
        if self._runaway is not None and self._runaway.due(self.z, x, self._chosen):
            self.alpha, momentum, self._stretch = _FIRST_ALPHA, 0.0, min(2 * self._stretch, 64)
        self.z, self.previous = x + momentum * (x - self.previous), x.clone()
        self.count += 1
        self.inner_round = 0

    def tuning(self) -> dict[str, float | None]:
        """The values in use."""
        return {"delta": self.delta, "inner_rounds": self.length or self._inner_rounds}

    def describe(self) -> str:
        """The settings, for comparison between ranks and with checkpoints."""
        return (
            f"DCatalyst(delta={self._given}, mu={self._mu}, inner_rounds={self._inner_rounds}, "
            f"max_momentum={self._max_momentum})"
        )
