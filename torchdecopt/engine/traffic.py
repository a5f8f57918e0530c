"""What an optimizer's messages carry, and how: the codec, overlap, and the turns of moments and buffers."""

import math
from typing import Any

from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.local_solver import StepwiseSolver
from torchdecopt.engine.params.layout import Groups, Layout
from torchdecopt.engine.params.startup import checksum
from torchdecopt.engine.stepwise.moments import Moments, second_moments
from torchdecopt.engine.stepwise.rescaling import Rescaling, Scale, adaptive
from torchdecopt.network.compression.codec import Blocks, Quantize
from torchdecopt.network.compression.references import Coding, ReferenceCache
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.network.mixing.mixer import Mixer

MOMENT_STEPS = 20  # in which each second moment goes through a whole cycle of graphs
# With local steps, the gradients' own noise hides that of rounding. Two workers, who agree after every
# exchange, bear the most; a worker that adds up the errors of several neighbours, the least.
_TWO_WORKER_BITS, _PAIR_BITS, _STOCHASTIC_BITS = 2, 3, 4
_EXACT_BITS = 6  # with a closure; a polynomial's gossip fails at 4, and needs one more for every fourfold length
_SHORT_POLYNOMIAL = 16  # exchanges
_BUFFER_SHARE, _FEW_BUFFERS = 1 / 256, 128  # uncoded buffers take turns beyond this share of the model, or count


class Traffic:
    """The settings of an optimizer's messages, and the codec's copies for its present parameters."""

    def __init__(
        self,
        work: StepwiseSolver | None,
        codec: Quantize | None,
        overlap: bool,
        share_moments: bool,
        rescale: bool,
        outer_momentum: float,
    ) -> None:
        if codec is not None and not isinstance(codec, Quantize):
            raise TypeError(f"codec must be a Quantize, such as Quantize(4), or None; got {codec!r}")
        self.codec, self._work = codec, work
        self.overlap = checks.choice("overlap", overlap, (True, False))
        self.share_moments = checks.choice("share_moments", share_moments, (True, False))
        self.rescale = checks.choice("rescale", rescale, (True, False))
        for name in ("overlap", "share_moments", "rescale"):
            if work is None and getattr(self, name):
                raise ValueError(f"{name} is for the local_steps style; set local_steps, or drop it")
        self.measures = work is not None and rescale and adaptive(work.defaults)
        # Other optimizers' steps are as long as under DDP already, until outer momentum lengthens them.
        self._shortening = 1 - outer_momentum if rescale and not self.measures else 1.0
        if (
            work is not None
            and rescale
            and not self.measures
            and not (outer_momentum and work.defaults.get("lr") is not None)
        ):
            raise ValueError(
                "this inner optimizer does not normalise its gradients and take an lr, as Adam does, and there is no "
                "outer momentum to make up for; drop rescale"
            )
        if work is not None and share_moments and not second_moments(work.defaults, (1,)):
            raise ValueError("this inner optimizer has no second moments to share, as Adam has; drop share_moments")
        self.scale: Scale | None = None
        self._parts: dict[tuple[int, ...], tuple[Blocks, dict[int, Moments]]] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """For comparison between ranks, and with a saved state."""
        return {name: str(getattr(self, name)) for name in ("codec", "overlap", "share_moments", "rescale")}

    @property
    def factor(self) -> float:
        """On the inner optimizer's step size."""
        return self.scale.factor if self.scale else self._shortening

    def bind(self, mixer: Mixer, layout: Layout) -> None:
        """Start afresh with ``layout``."""
        self._mixer, self._layout, self._parts = mixer, layout, {}
        mixer.references = None if self.codec is None else ReferenceCache(Blocks(layout.sizes), layout.zeros(0))
        self.regraph()
        self.scale = self.rescaling.init().replace(factor=self.factor) if self.rescaling else None

    def regraph(self) -> None:
        """Follow the mixer's graph."""
        self.rescaling = Rescaling(self._layout, self._mixer.topology) if self.measures else None

    def sample(self, usable: bool) -> None:
        """Before a round of local steps: look at the last gradients, if there are ``usable`` ones."""
        if self.rescaling and self.scale:
            self.scale = self.rescaling.sampled(self.scale, usable)

    def note_origin(self) -> None:
        """While all workers are alike: note the parameters, from which the codec's copies can start."""
        if (references := self._mixer.references) is not None:
            references.origin, references.origin_round = self._layout.read(), self._mixer.tally.rounds

    def check_origin(self) -> None:
        """Before every round. Before the first, a collective: the origin is of use only if all workers had it."""
        references, rounds = self._mixer.references, self._mixer.tally.rounds
        if references is None:
            return
        if not rounds:
            own = [None] if (origin := references.origin) is None else [checksum(row) for row in origin]
            if len({mark for marks in self._mixer.backend.gather(own, round=1) for mark in marks}) > 1:
                references.origin = None
        elif rounds > references.origin_round + self._mixer.topology.period:  # by now every link has its copy
            references.origin = None

    def coding(self, part: Layout, gossip: Gossip) -> Coding | None:
        """How to code a message about ``part`` of the parameters."""
        if self.codec is None:
            return None
        stochastic = self._work is not None
        if stochastic and isinstance(gossip, PlainGossip):
            topology = self._mixer.topology
            fewest = _TWO_WORKER_BITS if topology.n == 2 else _PAIR_BITS if topology.pairwise else _STOCHASTIC_BITS
        else:
            fewest = _EXACT_BITS + max(0, math.ceil(math.log(gossip.steps / _SHORT_POLYNOMIAL, 4)))
        keys = set(part.keys)
        chosen = None if part is self._layout else [k for k, key in enumerate(self._layout.keys) if key in keys]
        return Coding(self.codec.bits or fewest, self._of(part)[0], chosen, stochastic)

    def moments(self, part: Layout, groups: Groups) -> Moments | None:
        """The second moments whose turn it is."""
        if not self.share_moments or self._work is None:
            return None
        turns = self._coprime(max(1, round(MOMENT_STEPS / self._work.steps / self._mixer.topology.period)))
        known, turn = self._of(part)[1], self._mixer.tally.rounds % turns
        if (key := turn + turns * turns) not in known:
            known[key] = Moments(self._work, part, groups, turn, turns)
        return known[key] if known[key].width else None

    def buffer_turn(self, rows: Tensor, part: Layout) -> slice:
        """The columns of the buffers that travel in this round: all, unless they would undo a codec's savings."""
        width, room = rows.shape[1], max(_FEW_BUFFERS, _BUFFER_SHARE * sum(part.sizes))
        turns = 1 if self.codec is None else self._coprime(math.ceil(width / room))
        turn = self._mixer.tally.rounds % turns
        return slice(width * turn // turns, width * (turn + 1) // turns)

    def _coprime(self, turns: int) -> int:
        """At least ``turns``, and such that each part meets every graph of a cycle."""
        while math.gcd(turns, self._mixer.topology.period) > 1:
            turns += 1
        return turns

    def _of(self, part: Layout) -> tuple[Blocks, dict[int, Moments]]:
        if (key := tuple(part.keys)) not in self._parts:  # the last two are kept, for parameters that take turns
            self._parts = {**dict(list(self._parts.items())[-1:]), key: (Blocks(part.sizes), {})}
        return self._parts[key]
