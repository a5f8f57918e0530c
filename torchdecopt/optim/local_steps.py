"""What SONATA, SPDO and Accelerated-SPDO share with ``local_steps``: the tracker, the proximal term, and momentum."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.params import groups
from torchdecopt.engine.state import Momentum, Position, State, Vector
from torchdecopt.engine.stepwise.rule import ProximalTerms, Step, StepwiseRule
from torchdecopt.kernels import library, ops
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.network.mixing.streams import Streams
from torchdecopt.network.topology import Topology
from torchdecopt.optim.proximal import Options
from torchdecopt.solvers.subproblem import dot
from torchdecopt.solvers.torch_solver import for_local_steps


@dataclass(frozen=True)
class RoundSums(State):
    """What the steps of a round add up. ``finish_steps`` turns them into the round's result, in place."""

    prefix = "local/"

    centre: Position  # where the round began; afterwards, where the lead has taken the centre
    mean_x: Position  # of the points at which gradients were taken; afterwards the descent, unless that has a field
    mean_gradient: Vector  # s; afterwards s + h
    descent: Momentum | None  # with a given λ: −(s + h) / λ so far


@dataclass(frozen=True)
class Extrapolation(State):
    """What one round hands to the next.

    An extrapolated point makes a good centre, but a worse model than the one that the steps have just reached.
    So the parameters stop short of the new centre, and the next round's steps cover the rest in equal parts.
    """

    prefix = "recipe/"

    lead: Momentum | None  # from the parameters to that centre
    velocity: Momentum | None  # of the outer momentum


@dataclass(frozen=True)
class TrackedState(State):
    """One fragment's state."""

    h: Vector
    sums: RoundSums
    ahead: Extrapolation

    @property
    def descent(self) -> Tensor:
        """After ``finish_steps``: ``−(s + h) / λ``."""
        return self.sums.mean_x if self.sums.descent is None else self.sums.descent


T = TypeVar("T", bound=TrackedState)


class TrackedRule(StepwiseRule[T]):
    """Steps the inner optimizer on ``g + h + λ (x − c)``. With ``s`` the mean of the round's ``g``, it then sets::

        h ← h + γ (mix(h + s) − h − s)

    A subclass says which iterates travel beside ``h + s``, and what becomes of them.

    The default λ is the inverse of the distance that the inner optimizer covers in a round per unit of gradient:
    ``1 / (lr · steps)`` for plain SGD. Momentum, Adam, schedulers and groups all change that distance, so it is
    not computed. Instead the proximal term is applied as what it amounts to, a pull of ``1 / steps``
    towards the centre at each step, and ``−(s + h) / λ`` is the sum of the inner optimizer's own moves.
    With a given λ, each step adds its part of ``−(s + h) / λ``, in proportion to the ``lr`` of the moment.

    Attributes:
        inverse_lam: after ``plan_round``, ``1 / λ``. The default λ has one for each worker.
    """

    descends: ClassVar[bool]  # whether the update needs −(s + h) / λ
    corrects = tracks = True
    streams = 2

    def __init__(self, backend: GossipBackend, options: Options) -> None:
        topology = self.accepted(backend)
        options, lam, steps = options.checked(topology), options.lam, options.local_steps
        if options.messages == 2 or options.tracker_init == "exact":
            raise ValueError("with local_steps a round is one message and h starts at 0; drop the option")
        solver, steps = for_local_steps(options.inner), checks.count("local_steps", steps)
        # For a warm-up by hand from 0, the full rate is the one that this λ stands for.
        full_lr = 1 / (lam * steps) if lam and solver.defaults.get("lr") == 0 else solver.announced_lr
        super().__init__(backend, solver.inner(), steps, full_lr)
        self.gossip = self._given_gossip = options.gossip or PlainGossip(topology.period)
        if self.gossip.steps % topology.period:
            raise ValueError(
                "a tracker needs the same mixing in every round, so on this one_peer graph the gossip steps "
                f"must be a multiple of its {topology.period} matchings; drop gossip"
            )
        self.lam, self.mu, self.suggested_delta, self._prox = lam, options.mu, lam or None, options.prox
        gain = 1 if options.tracker_gain is None else options.tracker_gain
        self._gain = checks.number("tracker_gain", gain, zero=True, most=1)
        self._momentum = checks.number("outer_momentum", options.outer_momentum or 0, zero=True)
        if self._momentum >= 1:
            raise ValueError(f"outer_momentum must be below 1, got {self._momentum:g}")
        self.reads_groups = bool(self.descends and lam)
        self.inverse_lam: Tensor | float = 0.0
        self._gradual = True  # false in a run that began in format 1, whose parameters jump to the centre
        self.settings = {
            **options.settings(self.gossip, 1, solver),
            "tracker_gain": self._gain,
            "outer_momentum": self._momentum,
        }

    @property
    def group_defaults(self) -> dict[str, Any]:
        return {**super().group_defaults, "prox": self._prox}

    @abstractmethod
    def iterates(self, state: T, x: Tensor, out: Tensor | None = None) -> list[Tensor]:
        """What to gossip, once the steps have led to ``x``. One of them may be written to ``out``."""

    @abstractmethod
    def update(self, state: T, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        """Take in gossip's moves of the :meth:`iterates`, and return :meth:`extrapolate`."""

    def tracked(self, x: Tensor) -> dict[str, Any]:
        """The fields of :class:`TrackedState` at the start."""

        def zeros(needed: object = True) -> Any:
            return torch.zeros_like(x) if needed else None

        return {
            "h": zeros(),
            "sums": RoundSums(zeros(), zeros(), zeros(), zeros(self.descends and self.lam)),
            "ahead": Extrapolation(zeros(self.descends or self._momentum), zeros(self._momentum)),
        }

    def begin_round(self, state: T, x: Tensor) -> None:
        state.sums.centre.copy_(x)
        state.sums.mean_x.copy_(x)
        state.sums.mean_gradient.zero_()
        if state.sums.descent is not None:
            state.sums.descent.zero_()

    def before_step(self, state: T, x: Tensor, g: Tensor, step: Step, outer: ProximalTerms | None = None) -> None:
        sums, lam, lead = state.sums, self.lam, self._lead(state)
        covered = (step.number - 1) / self.steps
        if lam is None and outer is None and lead is not None:
            rows = x, g, sums.mean_x, sums.mean_gradient, state.h, sums.centre, lead
            if library.accepts(*rows):  # the lines below, in one pass
                return ops.before_tracked_step(rows, 1 / step.number, 1 / self.steps, (1 + covered) / self.steps)
        sums.mean_gradient.lerp_(g, 1 / step.number)
        sums.mean_x.lerp_(x, 1 / step.number)
        g += state.h
        if outer is not None:
            outer.add_gradient(g, x)
        if sums.descent is not None and lam:
            self._descend(sums.descent, x, g, step, lam)
        if lam:
            g.add_(x, alpha=lam).sub_(sums.centre, alpha=lam)
        elif lam is None:
            x.lerp_(sums.centre, 1 / self.steps)
        if outer is not None:
            outer.pull(x, self.steps)
        if lead is not None:  # the centre moves along too, or the proximal term would take the lead back
            x.add_(lead, alpha=(1 + covered * (lam is None)) / self.steps)
            if lam:
                g.sub_(lead, alpha=lam * covered)

    def finish_steps(
        self, state: T, x: Tensor, taken: int, neutral: bool, outer: ProximalTerms | None = None
    ) -> Tensor:
        sums, share, lead = state.sums, taken / self.steps, self._lead(state)
        if neutral and not taken:
            torch.neg(state.h, out=sums.mean_gradient)
        if taken and outer is not None and outer.curvature:  # that term counts where the steps were taken
            sums.mean_gradient.add_(sums.mean_x - outer.anchor, alpha=outer.curvature)
        slope = sums.mean_gradient.add_(state.h)
        summed = self.descends and sums.descent is None
        if summed:  # all that the pulls have taken back
            sums.mean_x.sub_(sums.centre)
            if lead is not None:
                sums.mean_x.sub_(lead, alpha=(share - 1 / self.steps) / 2)
        if lead is not None:
            sums.centre.add_(lead, alpha=share)
        if not self.descends:
            return x[:, :0]
        covered, descent = x - sums.centre, state.descent
        if summed:
            descent.mul_(share).add_(covered)
        slope = slope if self.mu and not self.lam else x[:, :0]
        return torch.cat([dot(covered, descent), dot(descent, descent), dot(slope, slope)], 1)

    def plan_round(self, sums: Tensor | None) -> None:
        if self.descends and sums is not None:
            along, squared, slope = sums.split(1, 1)
            self.inverse_lam = 1 / self.lam if self.lam else (squared.sqrt() / slope.sqrt()).nan_to_num_(0, 0, 0)
            self._share_covered = (along / squared).nan_to_num_(1, 1, 1).clamp_(0, 1)

    def prepare(self, state: T, x: Tensor, spare: Tensor) -> Streams:
        return Streams(self.iterates(state, x, spare), [state.sums.mean_gradient])

    def apply(self, state: T, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        state.h.add_(moves[-1], alpha=self._gain)
        return self.update(state, x, moves[:-1])

    def move_of_end_point(self, state: T, move: Tensor) -> Tensor:
        """About what gossip would add to the steps' end point, given the ``move`` that it gave their descent.

        The two nearly point the same way, so one message serves both. Entries that were held still take all of it.
        """
        still = torch.eq(state.descent, 0, out=torch.empty_like(move))  # a CPU is slow with a mask of bools
        return still.clamp_(min=self._share_covered).mul_(move)

    def extrapolate(self, state: T, x: Tensor, move: Tensor, centre: Tensor, follower: Tensor | None = None) -> Tensor:
        """Head for the next round's ``centre``, which is overwritten, from the parameters ``x + move``.

        Outer momentum takes the centre further: with ``d`` its move in this round, ``u ← β u + d`` and ``c ← c + β u``.
        A ``follower`` goes as far. Returns what to add to ``x``.
        """
        if (velocity := state.ahead.velocity) is not None:
            torch.add(centre - state.sums.centre, velocity, alpha=self._momentum, out=velocity)
            for point in (centre,) if follower is None else (centre, follower):
                point.add_(velocity, alpha=self._momentum)
        if state.ahead.lead is None:
            return move
        if not self._gradual:
            return centre.sub_(x)
        torch.sub(centre, x + move, out=state.ahead.lead)
        return move

    def correction(self, state: T) -> Tensor:
        return state.h

    def regraph(self, topology: Topology) -> None:
        super().regraph(topology)
        whole: Topology = self.backend.topology
        given: Gossip = self._given_gossip  # on one_peer, as many whole cycles of peers as before
        self.gossip = given if whole.fixed else PlainGossip(given.steps // whole.period * topology.period)

    def restart(self) -> None:
        self._gradual = True

    def tuning(self) -> dict[str, float | None]:
        return {"lam": self.lam, **super().tuning()}

    def state_dict(self) -> dict[str, Any]:
        return {"recipe/gradual": self._gradual}

    def load_state_dict(self, entries: Mapping[str, Any]) -> None:
        self._gradual = entries["recipe/gradual"]

    def _lead(self, state: T) -> Tensor | None:
        return state.ahead.lead if self._gradual else None

    def _descend(self, descent: Tensor, x: Tensor, g: Tensor, step: Step, lam: float) -> None:
        """Add one step's part of ``−(s + h) / λ``, with the inner optimizer's weight decay."""
        group = step.group
        weight = groups.throttle(group, step.peak_lr) / (lam * self.steps)
        descent.sub_(g, alpha=weight)
        if decay := group.get("weight_decay"):
            decoupled = self.inner.adapter.decouples_weight_decay(group) and group["lr"] is not None
            descent.sub_(x, alpha=decay * (float(group["lr"]) if decoupled else weight))
