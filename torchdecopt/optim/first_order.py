"""What the rules that take one gradient step a round share: the gradient or its estimate, and the step size."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.rule import Context, Pace, Rule
from torchdecopt.engine.state import S, State
from torchdecopt.network import gossip as operators
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, cheapest
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.svrg import LooplessSVRG, Snapshot
from torchdecopt.tuning.step_size import Smoothness, StepSize

_MOMENTUM_CONTRACTION = 0.3  # what the default gossip leaves under Nesterov's momentum


@dataclass(frozen=True)
class Estimates(State):
    """What :class:`Gradients` remembers."""

    smoothness: Smoothness | None
    snapshot: Snapshot | None


class Gradients:
    """Supplies ``∇f_i(x)``, or the ``sampler``'s estimate of it, with a step size to match."""

    def __init__(self, step_size: StepSize, sampler: LooplessSVRG | None) -> None:
        self._step_size, self.sampler = step_size, sampler

    def init(self, x: Tensor) -> Estimates:
        """The state before the first round."""
        return Estimates(self._step_size.init(x), self.sampler.init(x) if self.sampler else None)

    def at(
        self, state: Estimates, x: Tensor, context: Context, next_snapshot: Tensor | None = None, least: float = 0.0
    ) -> tuple[Estimates, Tensor, Tensor | float]:
        """The new state, the gradient at ``x``, and the step size.

        Snapshots move to ``next_snapshot``, or ``x``. A batch's smoothness counts as no less than ``least``.
        """
        smoothness, snapshot = state.smoothness, state.snapshot
        if self.sampler is None or snapshot is None:
            gradient = context.objective.loss_gradient(x)
            smoothness = self._step_size.before_solve(smoothness, x, gradient, context)
        elif snapshot.ready:
            snapshot, gradient = self.sampler.estimate(
                snapshot, x, context, x if next_snapshot is None else next_snapshot
            )
        else:
            snapshot, curvature = self.sampler.start(x, context, measure=smoothness is not None)
            gradient, smoothness = (
                snapshot.snapshot_gradient,
                smoothness and self._step_size.measured(smoothness, max(curvature, least)),
            )
        lr = self._step_size.lr(smoothness, context)
        return Estimates(smoothness, snapshot), context.objective.complete(gradient, x), lr

    def lr(self, state: Estimates, context: Context) -> float | None:
        """The first group's step size, once there is one."""
        if state.smoothness is None:
            return float(context.scope.groups[0]["lr"])
        return float(self._step_size.lr(state.smoothness, context)) if state.smoothness.value else None

    def full_lr(self, state: Estimates, context: Context) -> float:
        """One number for a rule's constants: the step size of no group or schedule is longer. 0 while there is none."""
        return (context.scope.peak_lr or 1.0) if state.smoothness is None else self.lr(state, context) or 0.0

    def pace(self, state: Estimates, context: Context, least_rounds: int) -> Pace:
        """Advice to an outer loop."""
        advice = self._step_size.pace(state.smoothness, context).stretched(least_rounds)
        return self.sampler.pace(state.snapshot, advice) if self.sampler and state.snapshot else advice


class FirstOrderRule(Rule[S]):
    """A rule that takes its steps from ``self.gradients``, and keeps their state in a field ``estimates``.

    Args:
        lr: the groups' step size; by default ``step_share / L``, for an estimated smoothness L.
        gossip: the user's operator.
        contraction: the most disagreement that the default operator may leave; ``None`` if there is no choice.
        sampling: the arguments of a :class:`LooplessSVRG`, for a variance-reduced method.
    """

    def __init__(
        self,
        backend: GossipBackend,
        lr: float | None,
        prox: ProxLike | None,
        *,
        step_share: float = 1.0,
        gossip: Gossip | None = None,
        contraction: float | None = None,
        sampling: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(backend)
        self.defaults = {"prox": prox} if lr is None else {"prox": prox, "lr": checks.number("lr", lr)}
        self.settings = {"lr": None if lr is None else "given"}
        if contraction is not None:
            gossip = operators.checked(gossip, self.topology) or cheapest(self.topology, contraction)
            self.gossip = self.settings["gossip"] = gossip
        sampler = None if sampling is None else LooplessSVRG(backend, **sampling)
        if sampler is not None:
            self.settings.update(batch_size=sampler.batch_size, seed=sampler.seed)
        self.gradients = Gradients(StepSize(step_share, lr is None, None, self.topology, gossip), sampler)
        self.least_rounds = 1  # of an outer loop's inner loop, beyond what the gossip needs

    def tuning(self, state: Any, context: Context) -> dict[str, float | None]:
        gossip = self.settings.get("gossip")
        steps = gossip and gossip.exchanges(self.topology)
        return {"lr": self.gradients.lr(state.estimates, context), "gossip_steps": steps}

    def pace(self, state: Any, context: Context) -> Pace:
        return self.gradients.pace(state.estimates, context, self.least_rounds)


class NesterovRule(FirstOrderRule[S]):
    """A first-order rule with constant momentum, for a known strong convexity ``mu``."""

    def __init__(
        self,
        backend: GossipBackend,
        lr: float | None,
        mu: float | None,
        gossip: Gossip | None,
        prox: ProxLike | None,
        sampling: dict[str, Any] | None = None,
    ) -> None:
        if not mu:
            raise ValueError(
                f"{type(self).__name__.removesuffix('Rule')} needs the strong convexity mu, above 0; "
                "without it use AcceleratedSPDO, or DCatalyst over SONATA"
            )
        share = 1.0 if sampling is None else 0.5  # a sampled step is measured once, and the curvature may rise
        super().__init__(
            backend, lr, prox, step_share=share, gossip=gossip, contraction=_MOMENTUM_CONTRACTION, sampling=sampling
        )
        self.mu = self.settings["mu"] = checks.number("mu", mu)

    def momentum(self, lr: Tensor | float) -> Tensor | float:
        """``(1 − √(μ lr)) / (1 + √(μ lr))``."""
        root = (self.mu * lr) ** 0.5
        return (1 - root) / (1 + root)
