"""The steps that the rules of SONATA, SPDO and Accelerated-SPDO are made of: track, solve, mix."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.local_solver import ProximalTerms, Result, Task
from torchdecopt.engine.rule import Context, Pace, Rule, changing_graph
from torchdecopt.engine.state import S, State, Vector
from torchdecopt.network import gossip as operators
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip, TreeAverage, cheapest
from torchdecopt.network.topology import Topology
from torchdecopt.optim.recipe import Carry, Recipe
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.closure_solvers import Inner, LinearSolver, closure_solver
from torchdecopt.solvers.local_steps import LocalSteps
from torchdecopt.solvers.subproblem import movable, norm
from torchdecopt.tuning.similarity import LOOSEST, Similarity
from torchdecopt.tuning.step_size import StepSize
from torchdecopt.tuning.weight import Outcome, Weight

_DAMPING = 0.3  # of the gradient's last change; enough to still the swing that a round's delay allows
_MARGIN = 0.8  # of the longest stable step, since L is estimated from below
_TWO_MESSAGE_CONTRACTION = 0.4  # what the default gossip leaves when λ is given


@dataclass(frozen=True)
class Tracking(State):
    """The state that every proximal rule has."""

    h: Vector
    memory: Tensor  # the inner solver's
    pairs: State | None  # likewise
    last_gradient: Vector | None  # for the damping
    weight: Any  # what the tuning of λ keeps
    carry: Carry | None  # with local steps
    started: bool = False


@dataclass(frozen=True)
class Options:
    """The arguments that the proximal methods share; see :class:`SPDO`."""

    lam: float | None
    mu: float | None
    inner: Inner | None
    gossip: Gossip | None
    prox: ProxLike | None
    local_steps: int | None = None
    messages: int | None = None
    tracker_init: str = "gossip"
    tracker_gain: float | None = None
    outer_momentum: float | None = None


def tracking_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords that belong to :class:`Options` out of a constructor's further ``options``."""
    names = ("local_steps", "messages", "tracker_init", "tracker_gain", "outer_momentum")
    return {name: options.pop(name) for name in names if name in options}


class ProximalRule(Rule[S]):
    """A rule whose round is a :class:`Turn`, and whose state is or extends :class:`Tracking`.

    Args:
        linear: whether the subproblem holds the tangent of ``f_i`` in place of ``f_i`` itself.
        step_share: if given, λ defaults to the smoothness over this; otherwise to the dissimilarity.
        lr: the groups' step size, in place of ``1 / λ`` for the tangent.
    """

    descends: ClassVar[bool]  # whether the update needs −(∇f_i(t) + h) / λ

    def __init__(
        self,
        backend: GossipBackend,
        options: Options,
        linear: bool = False,
        step_share: float | None = None,
        lr: float | None = None,
    ) -> None:
        super().__init__(backend)
        lam, inner, steps = options.lam, options.inner, options.local_steps
        gossip = operators.checked(options.gossip, self.topology)
        if inner is not None and not isinstance(inner, Inner):
            raise TypeError(f"inner must be a solver such as TorchSolver(torch.optim.SGD, lr=0.1), got {inner!r}")
        self.given_lam, self.mu = lam, checks.optional("mu", options.mu, zero=True)
        self.tracker_init = checks.choice("tracker_init", options.tracker_init, ("gossip", "zero", "exact"))
        self.stochastic = steps is not None
        self.self_tuning = lam is None and not self.stochastic and step_share is None
        checks.choice("messages", options.messages, (None, 1, 2))
        self.messages = options.messages or (1 if self.self_tuning or self.stochastic else 2)
        if steps is not None:
            if self.messages == 2 or self.tracker_init == "exact":
                raise ValueError("with local_steps a round is one message and h starts at 0; drop the option")
            self.local_solver = work = LocalSteps(inner, steps, lam, tracked=True, descends=self.descends)
            inner, gossip = work.solver, gossip or PlainGossip(self.topology.period)
            if gossip.steps % self.topology.period:
                raise ValueError(
                    "a tracker needs the same mixing in every round, so on this one_peer graph the gossip steps "
                    f"must be a multiple of its {self.topology.period} matchings; drop gossip"
                )
        else:
            if not self.topology.fixed and not self.supports.directed_graphs:
                raise changing_graph(type(self).__name__.removesuffix("Rule") + " with a closure")
            if options.tracker_gain is not None or options.outer_momentum is not None:
                raise ValueError("tracker_gain and outer_momentum are for the local_steps style; drop them")
            self.local_solver = LinearSolver() if linear else closure_solver(inner, self.descends)
        self._given_gossip, self._step_share = gossip, step_share if linear or lam is None else None
        self._estimated = lam is None and lr is None
        self.weight = self._weight()
        self.defaults = {"prox": options.prox} if lr is None else {"lr": lr, "prox": options.prox}
        self.settings = {
            "lam": lam,
            "mu": self.mu,
            "gossip": gossip,
            "messages": self.messages,
            "tracker_init": self.tracker_init,
            "inner solver": inner.kind if isinstance(inner, InnerSolver) else inner,
        }
        self.recipe = Recipe(options.tracker_gain, options.outer_momentum)
        self._leads = self.descends or self.recipe.momentum > 0
        if self.stochastic:
            self.settings.update(tracker_gain=self.recipe.tracker_gain, outer_momentum=self.recipe.momentum)

    def regraph(self, topology: Topology) -> None:
        if topology is not self.topology:
            super().regraph(topology)
            self.weight = self._weight()

    def with_correction(self, state: Any, h: Tensor) -> Any:
        return state.replace(h=h)

    def _weight(self) -> Weight:
        graph, gossip = self.topology, self._given_gossip
        loosest = LOOSEST if self.messages == 1 else _TWO_MESSAGE_CONTRACTION
        if gossip is not None and not self.backend.topology.fixed and self.stochastic:  # as many whole cycles of peers
            gossip = PlainGossip(gossip.steps // self.backend.topology.period * graph.period)
        if self.self_tuning:
            return Similarity(self.mu or 0.0, graph, gossip, loosest)
        gossip = gossip or cheapest(graph, loosest)
        if self._step_share is not None:
            share = min(self._step_share, self._steady_share(gossip))
            return StepSize(share, self._estimated, self.given_lam, graph, gossip)
        return Weight(self.given_lam, graph, gossip)

    def _steady_share(self, gossip: Gossip) -> float:
        """The longest step, in units of ``1 / L``, under which the gossip's negative eigenvalues start no swing."""
        if not (self._estimated and self.topology.fixed):
            return 1.0
        lowest = 1 - operators.disagreement_spectrum(self.topology, gossip)[1]
        room = (1 + lowest) / -lowest if lowest < 0 else math.inf
        return _MARGIN * (room if self.messages == 1 else room**2 / 2)

    def tracking(self, x: Tensor) -> dict[str, Any]:
        """The fields of :class:`Tracking` before the first round."""
        damped = self.messages == 1 and not self.stochastic
        zeros = torch.zeros_like(x)
        fields: dict[str, Any] = {"h": zeros, "last_gradient": zeros if damped else None}
        fields.update(memory=x.new_zeros(len(x), 1), pairs=self.local_solver.first_pairs(x, self.backend.topology.n))
        return {**fields, "weight": self.weight.init(x), "carry": self.recipe.init(x) if self.stochastic else None}

    def tuning(self, state: Any, context: Context) -> dict[str, float | None]:
        scope = context.scope
        return {
            "lam": self.weight.lam(state.weight, context) or self.given_lam,
            "lr": None if scope.peak_lr is None else float(scope.groups[0]["lr"]),
            "gossip_steps": self.weight.gossip(state.weight).exchanges(self.topology),
        }

    def pace(self, state: Any, context: Context) -> Pace:
        return Pace(self.given_lam or None, 2) if self.stochastic else self.weight.pace(state.weight, context)

    def proximal_terms(self, state: Any) -> ProximalTerms:
        return ProximalTerms(
            state.h, lead=state.carry.lead if self._leads and state.carry and state.carry.gradual else None
        )


class Turn:
    """One round of a proximal rule around a centre ``c``. Building it takes ``g = ∇f_i(c)``::

        track():   h ← mix(h + g) − g
        solve():   t ≈ argmin f_i(x) + ⟨h, x⟩ + λ/2 ‖x − c‖² + r(x)
        mix(a…):   a ← mix(a)

    With one message a round, the solve uses the ``h`` of the round before, and ``h + g`` travels with the
    iterates. The delay would let stiff directions swing, so the solve also gets ``0.3 (g − g⁻)``, a damping
    in proportion to the local curvature that vanishes at the optimum. Self-tuning scales it down for workers
    that are alike, which have no need of it.

    Attributes:
        state: the rule's state, as far as the turn has got.
        backed_off: after :meth:`mix`, whether self-tuning found the run diverging or stalled.
    """

    def __init__(self, rule: ProximalRule[Any], state: Any, centre: Tensor, context: Context) -> None:
        self.state, self.backed_off = state, False
        self._rule, self._centre, self._context, self._first = rule, centre, context, not state.started
        self._loss_gradient, self._g = rule.local_solver.gradients(centre, context.objective, context.scope)

    def track(self) -> None:
        """Update ``h``, unless that is left to the round's one message."""
        if self._first and not self._rule.stochastic:
            self._start()
        elif self._rule.messages == 2:
            self._gossip(tracking=True)

    def solve(self) -> Result:
        """Do the local work."""
        rule, context, c = self._rule, self._context, self._centre
        state = self.state.replace(weight=rule.weight.before_solve(self.state.weight, c, self._loss_gradient, context))
        self._lam, h = rule.weight.lam(state.weight, context), state.h
        self._h = h
        if state.last_gradient is not None and not self._first:
            h = h.add(self._loss_gradient - state.last_gradient, alpha=_DAMPING * rule.weight.unlikeness(state.weight))
        task = Task(c, self._g, h, self._lam, state.memory, state.pairs, rule.weight.reach(state.weight))
        self._result = rule.local_solver.solve(task, context.objective, context.scope)
        self.state = state.replace(memory=self._result.memory, pairs=self._result.pairs)
        return self._result

    def mix(self, *parts: Tensor) -> list[Tensor]:
        """Gossip the iterates in one message, which ends the turn."""
        mixed = self._gossip(*parts, tracking=self._rule.messages == 1)
        state, gradient = self.state, self._loss_gradient
        unsolved, concavity = self._result.unsolved, self._result.concavity
        outcome = Outcome(self._centre, gradient, state.h, self._residual, unsolved, self._first, concavity)
        weight, (self.backed_off, point) = self._rule.weight.after_round(state.weight, outcome, self._context)
        self.state = state.replace(weight=weight, started=True)
        if point is not None:
            mixed, gradient = [point] * len(parts), self._retreat(point)
        if state.last_gradient is not None:
            self.state = self.state.replace(last_gradient=gradient)
        return mixed

    def towards(self, centre: Tensor, safe: Tensor) -> tuple[Tensor, Tensor | None]:
        """The parameters from which to start a round around ``centre``, and what outer momentum adds to it.

        With a closure they are the centre itself. With local steps they stop short of it, at a ``safe`` point.
        """
        if self.state.carry is None:
            return centre, None
        state, x, push = self._rule.recipe.carried(self.state.carry, centre - self._result.centre, centre, safe)
        self.state = self.state.replace(carry=state)
        return x, push

    def _start(self) -> None:
        """The first round's tracking, and the first estimates."""
        rule, context, untracked = self._rule, self._context, self.state.h
        context.link.require_finite(self._g)
        weight, curvature = rule.weight.start(
            self.state.weight, self._centre, self._loss_gradient, context, lambda: self._gossip(tracking=True)
        )
        memory = self.state.memory if curvature is None else rule.local_solver.primed(self.state.memory, curvature)
        self.state = self.state.replace(weight=weight, memory=memory)
        if rule.tracker_init == "exact":
            self.state = self.state.replace(h=context.link.mean(self._g) - self._g)
        elif rule.tracker_init == "zero":
            self.state = self.state.replace(h=untracked)
        elif self.state.h is untracked:
            self._gossip(tracking=True)

    def _retreat(self, point: Tensor) -> Tensor:
        """Set ``h`` for ``point`` by an exact average, which keeps its sum. Returns the loss's gradient there."""
        gradient, h = self._context.objective.loss_gradient(point), self.state.h
        self.state = self.state.replace(h=h + self._context.link.change(TreeAverage(), h + gradient))
        return gradient

    def _gossip(self, *parts: Tensor, tracking: bool) -> list[Tensor]:
        h, gossip = self.state.h, self._rule.weight.gossip(self.state.weight)
        mixed = self._context.link.mix(gossip, *parts, changes=[h + self._g] if tracking else [])
        if tracking:
            self.state = self.state.replace(h=h.add(mixed.pop(), alpha=self._rule.recipe.tracker_gain))
        return mixed

    def _residual(self) -> Tensor:
        """How far each worker is from stationary, by the gradient that it tracks or by its proximal step."""
        objective = self._context.objective
        if objective.regulariser is None:
            return norm(movable(self._g + self._h, self._context.scope.lr))
        return norm(self._result.point - self._centre) * (self._lam + objective.curvature)
