"""Accelerated-SPDO."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context, Supports
from torchdecopt.engine.state import Position
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.optim.proximal import Options, ProximalRule, Tracking, Turn, tracking_options
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.closure_solvers import Inner
from torchdecopt.tuning import restarts

_STOCHASTIC_MOMENTUM = 0.3  # the default cap with local steps


@dataclass(frozen=True, kw_only=True)
class AcceleratedState(Tracking):
    v: Position
    q: Tensor | float = 0.0  # per worker where λ is, which is under local steps with the default λ and a mu


class AcceleratedSPDORule(ProximalRule[AcceleratedState]):
    """The update of :class:`AcceleratedSPDO`. Where λ is never computed, ``a`` and ``q`` are in units of ``1 / λ``."""

    supports = Supports(prox=False, changing_graphs=True, outer_loop=False, lost_workers=True)
    descends = True

    def __init__(self, backend: GossipBackend, options: Options, max_momentum: float | None) -> None:
        super().__init__(backend, options)
        if max_momentum is None:
            max_momentum = _STOCHASTIC_MOMENTUM if self.stochastic else 1.0
        cap = self.settings["max_momentum"] = checks.number("max_momentum", max_momentum, zero=True, most=1)
        self._most_scaled_q = cap / (1 - cap) ** 2 if cap < 1 else math.inf  # λq at that momentum
        self._adaptive = not self.stochastic and (self.mu is None or self.self_tuning)
        self._memoryless = not self.stochastic and not cap  # every round then starts from x

    def init(self, x: Tensor) -> AcceleratedState:
        return AcceleratedState(**self.tracking(x), v=x)

    def _centre(self, state: AcceleratedState, x: Tensor, context: Context) -> Tensor:
        a = _weight(self._lam(state, context), state.q)
        return x.lerp(state.v, a / (state.q + a))

    def round(self, state: AcceleratedState, x: Tensor, context: Context) -> tuple[AcceleratedState, Tensor]:
        turn = Turn(self, state, self._centre(state, x, context), context)  # g = ∇f_i(y)
        turn.track()  # h ← mix(h + g) − g
        t, lam = turn.solve(), self._lam(turn.state, context)
        a = _weight(lam, state.q)
        mu_a = self.mu * t.inverse_lam() * lam * a if self.mu else 0.0
        v = _plus(state.v, lam * a, t.descent).lerp_(t.point, mu_a / (1 + mu_a))
        v, new = turn.mix(v, t.point)
        q = _at_most((state.q + a) / (1 + mu_a), self._most_scaled_q / lam)
        uphill = self._adaptive and restarts.uphill("restarts", context, t.centre, new, x)
        if uphill or turn.backed_off or self._memoryless:
            v, q = new, 0.0
        turn.state = turn.state.replace(v=v, q=q)
        if self.stochastic:  # the steps must lead to the next y, which a closure's round works out for itself
            new, push = turn.towards(self._centre(turn.state, new, context), safe=new)
            v = v if push is None else v + push
        return turn.state.replace(v=v), new

    def _lam(self, state: AcceleratedState, context: Context) -> float:
        return self.weight.lam(state.weight, context) or 1.0


def _weight(lam: float, q: Tensor | float) -> Tensor | float:
    return (1 + (1 + 4 * lam * q) ** 0.5) / (2 * lam)


def _plus(a: Tensor, factor: Tensor | float, b: Tensor) -> Tensor:
    return a.addcmul(b, factor) if isinstance(factor, Tensor) else a.add(b, alpha=factor)


def _at_most(value: Tensor | float, cap: float) -> Tensor | float:
    return value.clamp(max=cap) if isinstance(value, Tensor) else min(value, cap)


class AcceleratedSPDO(DecentralizedOptimizer):
    """SPDO with momentum: the fewest messages on smooth convex problems. On a complete graph, Acc-S-DANE.

    Per worker and round, from ``x = v`` and ``q = 0``, with the parameters as ``x``::

        a = (1 + √(1 + 4 λ q)) / (2 λ);   y = (q x + a v) / (q + a)
        g = ∇f_i(y);   h ← mix(h + g) − g
        t ≈ argmin f_i(x) + ⟨h, x⟩ + λ/2 ‖x − y‖²
        v ← mix((v + μ a t − a (∇f_i(t) + h)) / (1 + μ a));   x ← mix(t);   q ← (q + a) / (1 + μ a)

    ``q`` is the paper's ``A / B``, whose terms overflow. With ``local_steps`` a round's steps go from
    ``x`` to ``y`` in equal parts.

    Args:
        mu: the strong convexity that the objective already has. If it or ``lam`` is omitted, the
            momentum restarts adaptively; 0 with a given ``lam`` selects the paper's convex form.
        max_momentum: caps ``q / (q + a)``; 0.3 by default with ``local_steps``, since momentum
            that tends to 1 amplifies the noise without bound.
        lam, inner, gossip, prox, local_steps, options: as for :class:`SPDO`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = AcceleratedSPDO([x], InProcessBackend(Topology.ring(3)))
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: the SPDO paper (Takezawa et al., 2025).
    """

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lam: float | None = None,
        mu: float | None = None,
        inner: Inner | None = None,
        gossip: Gossip | None = None,
        *,
        prox: ProxLike | None = None,
        local_steps: int | None = None,
        max_momentum: float | None = None,
        **options: Any,
    ) -> None:
        own = Options(checks.optional("lam", lam), mu, inner, gossip, prox, local_steps, **tracking_options(options))
        super().__init__(params, AcceleratedSPDORule(backend, own, max_momentum), **options)
