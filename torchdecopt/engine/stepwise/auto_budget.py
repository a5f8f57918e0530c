"""``bits="auto"``: the most that the links carry without a wait, with the least lag that hides their latency."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchdecopt.engine.stepwise import budget
from torchdecopt.engine.stepwise.budget import Contents
from torchdecopt.network.mixing.mixer import Mixer
from torchdecopt.network.mixing.poll import Polls
from torchdecopt.network.mixing.waits import Timing
from torchdecopt.network.scratch import Recent

POLL = "budget"
_MOST_LAG = 32  # steps
_AIM, _FULL = 0.8, 0.95  # the share of its time that a message is planned to take, and at which it counts as too large
_ROOM = 1.5  # that time over the latency, so that a third is left for the bytes, unless the whole model fits in less
_WORTH_IT = 1.25  # the links must have become so much faster before the budget rises or the lag falls
_STEPS = 8  # that are timed
_UNKNOWN = 1e9  # seconds


class Speeds(NamedTuple):
    """Of the slowest link and of the slowest rank, in seconds."""

    latency: float
    per_byte: float
    step: float


class AutoBudget:
    """Times the messages and the steps. A poll finds the slowest, so all ranks come to the same ``proposal``.

    A message's label comes first. The time until then is the latency, plus the time by which the peer was the later to
    start; so two peers take the shorter of theirs. The rest of the message's time is put down to its bytes. A message
    is needed when a step begins, and the next leaves only when a step ends, so that time counts as latency too.

    Args:
        lag: the one to keep; 0 to choose it.

    Attributes:
        proposal: the bits and the lag.
    """

    def __init__(self, lag: int, contents: Contents, mixer: Mixer) -> None:
        self._lag, self._mixer, least = lag, mixer, max(1, lag)
        # Nothing is known of the links yet. The first few messages only find the code's cells, so they may be small.
        first = budget.least_bits if mixer.backend.world_size > 1 else budget.ample_bits
        self.proposal = first(contents, contents.rounds_for(least)), least
        last_two: Callable[[], deque] = partial(deque, maxlen=2)
        self._answers = defaultdict[str, deque[float]](last_two)  # by link: the waits for a label
        self._payloads = defaultdict[str, deque[tuple[float, int]]](last_two)  # the seconds and the bytes after it
        self._ranges = Recent[dict[int, tuple[float, float]]]()
        self._latencies: dict[str, float] = {}
        self._steps, self._mark = deque[float](maxlen=_STEPS), (0, math.nan)
        self._began = self._ready = math.inf  # this step's start, and the end of the wait in the last that sent

    def begin_step(self) -> None:
        """Call it when ``step()`` begins."""
        self._began = time.monotonic() - self._mixer.waits.total

    def probe(self, link: str, step: int, column: Tensor) -> Tensor:
        """The maximum for a message that leaves on ``link`` after that ``step``, given a ``column`` of zeros."""
        now, (steps, then) = time.monotonic() - self._mixer.waits.total, self._mark
        if step > steps and not math.isnan(then):
            self._steps.append((now - then) / (step - steps))
        self._mark, self._ready = (step, now), self._began + self._mixer.waits.total
        self._began = math.inf  # a rank that has left a join begins no step
        return column - min(self._answers[link], default=_UNKNOWN)

    def receive(
        self, link: str, probe: Tensor, timings: Sequence[Timing], size: int, polls: Polls, contents: Contents
    ) -> None:
        """Take in a message of ``size`` bytes a worker, and the :meth:`probe` that it has brought back."""
        for answer in polls.answers(POLL):
            if min(speeds := Speeds(*answer)) > 0:
                self.proposal = self._next(speeds, contents)
        if timings:
            if (latency := -float(probe.max())) < _UNKNOWN:
                self._latencies[link] = latency + max(0.0, timings[0].started - self._ready)
            self._answers[link].append(sum(own.answered - own.started for own in timings))
            self._payloads[link].append((sum(own.ended - own.answered for own in timings), size))
        per_byte = (
            sum(seconds for seconds, _ in own) / sum(size for _, size in own) for own in self._payloads.values()
        )
        step = self._step_seconds()
        speeds = Speeds(max(self._latencies.values(), default=0.0), max(per_byte, default=0.0), step)
        polls.ask(POLL, *(probe.new_full(probe.shape, seconds) for seconds in speeds))

    def _step_seconds(self) -> float:
        """The shortest of late, since a message has to fit into that too."""
        return min(self._steps, default=0.0)

    def _next(self, speeds: Speeds, contents: Contents) -> tuple[float, int]:
        """The proposal stays while it fits, unless a shorter lag or a larger budget would fit with room to spare."""
        bits, lag = self.proposal
        best = self._best(speeds, contents)
        if speeds.latency + speeds.per_byte * _bytes(contents, bits, lag) > _FULL * lag * speeds.step:
            return best
        wary = self._best(speeds._replace(step=speeds.step / _WORTH_IT), contents)
        if wary[1] < lag:
            return best if best[1] == wary[1] else wary
        if self._best(speeds._replace(per_byte=speeds.per_byte * _WORTH_IT), contents, lag)[0] > bits:
            return self._best(speeds, contents, lag)
        return bits, lag

    def _best(self, speeds: Speeds, contents: Contents, least_lag: int = 1) -> tuple[float, int]:
        latency, per_byte, step = speeds._replace(step=_AIM * speeds.step)
        most = self._lag or (_MOST_LAG if contents.skips else 1)
        for lag in range(self._lag or min(most, max(least_lag, math.ceil(latency / step))), most + 1):
            rounds, bits = contents.rounds_for(lag), (lag * step - latency) / per_byte / _bytes(contents, 1, lag)
            least, ample = self._range(contents, rounds)
            if bits >= (least if lag * step >= _ROOM * latency else ample):
                break
        return min(max(least, float(f"{bits:.2g}")), ample), lag

    def _range(self, contents: Contents, rounds: int) -> tuple[float, float]:
        """The least bits that work, and those that send everything. They are slow to find for a large model."""
        if rounds not in (known := self._ranges.get(contents, dict)):
            known[rounds] = budget.least_bits(contents, rounds), budget.ample_bits(contents, rounds)
        return known[rounds]


def _bytes(contents: Contents, bits: float, lag: int) -> float:
    return bits / 8 * contents.values * contents.steps * contents.rounds_for(lag)
