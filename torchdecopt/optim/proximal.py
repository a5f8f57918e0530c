"""The steps that the rules of SONATA, SPDO and Accelerated-SPDO are made of, with a closure: track, solve, mix."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.local_solver import Result, Task
from torchdecopt.engine.method import changing_graph
from torchdecopt.engine.rule import Context, Pace, Rule
from torchdecopt.engine.state import S, State, Vector
from torchdecopt.network import gossip as operators
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, TreeAverage, cheapest
from torchdecopt.network.topology import Topology
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.closure_solvers import Inner, LinearSolver, closure_solver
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

    def checked(self, topology: Topology) -> "Options":
        """These options with ``mu`` as a float, unless one is wrong in either style."""
        operators.checked(self.gossip, topology)
        if self.inner is not None and not isinstance(self.inner, Inner):
            raise TypeError(f"inner must be a solver such as TorchSolver(torch.optim.SGD, lr=0.1), got {self.inner!r}")
        checks.choice("tracker_init", self.tracker_init, ("gossip", "zero", "exact"))
        checks.choice("messages", self.messages, (None, 1, 2))
        return replace(self, mu=checks.optional("mu", self.mu, zero=True))

    def settings(self, gossip: Gossip | None, messages: int, inner: Inner | None) -> dict[str, Any]:
        """A rule's ``settings``, given what it has made of the defaults."""
        return {
            "lam": self.lam,
            "mu": self.mu,
            "gossip": gossip,
            "messages": messages,
            "tracker_init": self.tracker_init,
            "inner solver": inner.kind if isinstance(inner, InnerSolver) else inner,
        }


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
        options = options.checked(self.topology)
        lam, inner, gossip = options.lam, options.inner, options.gossip
        self.given_lam, self.mu, self.tracker_init = lam, options.mu, options.tracker_init
        self.self_tuning = lam is None and step_share is None
        self.messages = options.messages or (1 if self.self_tuning else 2)
        if not self.topology.fixed and not self.supports.directed_graphs:
            raise changing_graph(type(self).__name__.removesuffix("Rule") + " with a closure")
        if options.local_steps is not None:
            raise ValueError(f"{type(self).__name__} takes a closure; for local_steps, extend TrackedRule instead")
        if options.tracker_gain is not None or options.outer_momentum is not None:
            raise ValueError("tracker_gain and outer_momentum are for the local_steps style; drop them")
        self.local_solver = LinearSolver() if linear else closure_solver(inner, self.descends)
        self._given_gossip, self._step_share = gossip, step_share if linear or lam is None else None
        self._estimated = lam is None and lr is None
        self.weight = self._weight()
        self.defaults = {"prox": options.prox} if lr is None else {"lr": lr, "prox": options.prox}
        self.settings = options.settings(gossip, self.messages, inner)

    def regraph(self, topology: Topology) -> None:
        if topology is not self.topology:
            super().regraph(topology)
            self.weight = self._weight()

    def correction(self, state: Any) -> Tensor:
        return state.h

    def with_correction(self, state: Any, h: Tensor) -> Any:
        return state.replace(h=h)

    def _weight(self) -> Weight:
        graph, gossip = self.topology, self._given_gossip
        loosest = LOOSEST if self.messages == 1 else _TWO_MESSAGE_CONTRACTION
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
        damped = self.messages == 1
        zeros = torch.zeros_like(x)
        fields: dict[str, Any] = {"h": zeros, "last_gradient": zeros if damped else None}
        fields.update(memory=x.new_zeros(len(x), 1), pairs=self.local_solver.first_pairs(x, self.backend.topology.n))
        return {**fields, "weight": self.weight.init(x)}

    def tuning(self, state: Any, context: Context) -> dict[str, float | None]:
        scope = context.scope
        return {
            "lam": self.weight.lam(state.weight, context) or self.given_lam,
            "lr": None if scope.peak_lr is None else float(scope.groups[0]["lr"]),
            "gossip_steps": self.weight.gossip(state.weight).exchanges(self.topology),
        }

    def pace(self, state: Any, context: Context) -> Pace:
        return self.weight.pace(state.weight, context)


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
        lam: after :meth:`solve`, the λ that it used.
        backed_off: after :meth:`mix`, whether self-tuning found the run diverging or stalled.
    """

    def __init__(self, rule: ProximalRule[Any], state: Any, centre: Tensor, context: Context) -> None:
        self.state, self.backed_off = state, False
        self._rule, self._centre, self._context, self._first = rule, centre, context, not state.started
        self._loss_gradient = context.objective.loss_gradient(centre)
        self._g = context.objective.complete(self._loss_gradient, centre)

    def track(self) -> None:
        """Update ``h``, unless that is left to the round's one message."""
        if self._first:
            self._start()
        elif self._rule.messages == 2:
            self._gossip(tracking=True)

    def solve(self) -> Result:
        """Solve the local subproblem."""
        rule, context, c = self._rule, self._context, self._centre
        state = self.state.replace(weight=rule.weight.before_solve(self.state.weight, c, self._loss_gradient, context))
        self.lam, h = rule.weight.lam(state.weight, context), state.h
        self._h = h
        if state.last_gradient is not None and not self._first:
            h = h.add(self._loss_gradient - state.last_gradient, alpha=_DAMPING * rule.weight.unlikeness(state.weight))
        task = Task(c, self._g, h, self.lam, state.memory, state.pairs, rule.weight.reach(state.weight))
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
            self.state = self.state.replace(h=h + mixed.pop())
        return mixed

    def _residual(self) -> Tensor:
        """How far each worker is from stationary, by the gradient that it tracks or by its proximal step."""
        objective = self._context.objective
        if objective.regulariser is None:
            return norm(movable(self._g + self._h, self._context.scope.lr))
        return norm(self._result.point - self._centre) * (self.lam + objective.curvature)
