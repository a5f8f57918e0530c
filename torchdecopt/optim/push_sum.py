"""SONATA on directed and time-varying graphs."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine.local_solver import Task
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context, Supports
from torchdecopt.engine.state import Vector
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.optim.proximal import Options, Tracking, tracking_options
from torchdecopt.optim.sonata import SONATA, SONATARule
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.closure_solvers import Inner


@dataclass(frozen=True, kw_only=True)
class PushSumState(Tracking):
    """``h`` holds ``φ y − ∇f_i(x)``, which sums to zero."""

    mass: Tensor  # φ
    known: Vector  # the point at which the last round ended
    raw: Vector  # the gradient of the loss there


class PushSumSONATARule(SONATARule):
    """The update of :class:`PushSumSONATA`. λ follows the smoothness: the dissimilarity assumes symmetric weights."""

    supports = Supports(directed_graphs=True, changing_graphs=True)

    def __init__(self, backend: GossipBackend, options: Options, surrogate: str, relaxation: float) -> None:
        topology, gossip = self.accepted(backend), options.gossip
        if not isinstance(gossip, PlainGossip):
            raise ValueError(f"push-sum takes PlainGossip only, got {gossip!r}")
        # Disagreement that circles a directed graph grows unless the step is below gap^(3/2) / L.
        gap = 1 - topology.rho**gossip.steps if options.lam is None and topology.directed else 1.0
        super().__init__(backend, options, surrogate, relaxation, min(0.5, gap**1.5), follows_smoothness=True)
        self._gossip = gossip

    def init(self, x: Tensor) -> PushSumState:
        zeros = torch.zeros_like(x)
        return PushSumState(**self.tracking(x), mass=x.new_ones(len(x), 1), known=zeros, raw=zeros)

    def round(self, state: Any, x: Tensor, context: Context) -> tuple[PushSumState, Tensor]:
        objective, link = context.objective, context.link
        raw = state.raw if state.started and x.equal(state.known) else objective.loss_gradient(x)
        g = objective.complete(raw, x)
        link.require_finite(g)
        weight = self.weight.before_solve(state.weight, x, raw, context)
        task = Task(x, g, (state.h + g) / state.mass - g, self.weight.lam(weight, context), state.memory, state.pairs)
        t = self.local_solver.solve(task, objective, context.scope)
        x, mass = link.push(self._gossip, x.lerp(t.point, self.relaxation), state.mass)
        raw = objective.loss_gradient(x)
        h = state.h + link.change(self._gossip, state.h + objective.complete(raw, x))
        state = state.replace(h=h, memory=t.memory, pairs=t.pairs, weight=weight, started=True)
        return state.replace(mass=mass, known=x, raw=raw), x


class PushSumSONATA(SONATA):
    """SONATA for graphs whose weights ``C`` are only column-stochastic, and may change from round to round.

    From ``φ = 1`` and ``y = ∇f_i(x)``, with ``t`` as in :class:`SONATA` for ``h = y − ∇f_i(x)``::

        φ⁺ = C φ;   x⁺ = C(φ (x + relaxation · (t − x))) / φ⁺;   y⁺ = C(φ y + ∇f_i(x⁺) − ∇f_i(x)) / φ⁺

    Args:
        lam: by default the estimated smoothness, raised on graphs that mix slowly.
        gossip: ``PlainGossip(steps)``, which applies the round's ``C`` so many times; once by default.
        surrogate, relaxation, inner, prox, options: as for :class:`SONATA`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = PushSumSONATA([x], InProcessBackend(Topology.directed_ring(3)))
    >>> for _ in range(100):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: Sun, Scutari and Daneshmand, Distributed optimization based on gradient tracking revisited, 2022.
    """

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lam: float | None = None,
        surrogate: str = "full",
        relaxation: float = 1.0,
        inner: Inner | None = None,
        gossip: Gossip | None = None,
        prox: ProxLike | None = None,
        **options: Any,
    ) -> None:
        for name, value in tracking_options(options).items():
            if value is not None:
                raise ValueError(f"PushSumSONATA has no {name}; use SONATA on an undirected graph")
        if getattr(options.get("codec"), "bits", None) == 2:
            raise ValueError("push-sum cannot halve its moves, as a codec of 2 bits needs; give the codec 3 or more")
        own = Options(lam, None, inner, gossip or PlainGossip(), prox)
        DecentralizedOptimizer.__init__(self, params, PushSumSONATARule(backend, own, surrogate, relaxation), **options)
