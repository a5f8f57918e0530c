"""Accelerated-SPDO."""

import math
from typing import Any

from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.optim.base import Params
from torchdecopt.optim.local import LocalSteps
from torchdecopt.optim.proximal import Inner, ProximalMethod, Send
from torchdecopt.optim.restarts import Restarts
from torchdecopt.prox import ProxLike


class AcceleratedSPDO(ProximalMethod):
    """SPDO with momentum: the fewest messages on smooth convex problems. On a complete graph, Acc-S-DANE.

    Per worker and round, from ``x = v`` and ``q = 0``, with the parameters as ``x``::

        a = (1 + √(1 + 4 λ q)) / (2 λ);   y = (q x + a v) / (q + a)
        g = ∇f_i(y);   h ← mix(h + g) − g
        t ≈ argmin f_i(x) + ⟨h, x⟩ + λ/2 ‖x − y‖²
        v ← mix((v + μ a t − a (∇f_i(t) + h)) / (1 + μ a));   x ← mix(t);   q ← (q + a) / (1 + μ a)

    ``q`` is the paper's ``A / B``, whose terms overflow. With ``local_steps`` the parameters hold ``y``
    between rounds, since the next minibatch gradient is taken there.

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

    _saved = ("_v", "_q", "_scaled_q", "_restarts")
    _takes_prox = False
    _has_momentum = True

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
        if max_momentum is None:
            max_momentum = 1.0 if local_steps is None else 0.3
        cap = _checks.number("max_momentum", max_momentum, zero=True, most=1)
        self._most_scaled_q = cap / (1 - cap) ** 2 if cap < 1 else math.inf  # λq at that momentum
        lam, settings = _checks.optional("lam", lam), {"max_momentum": cap}
        super().__init__(
            params, backend, lam, mu, inner, gossip, prox, settings, {}, local_steps=local_steps, **options
        )

    def _reset(self) -> None:
        super()._reset()
        layout, local = self._layout, self._local is not None
        self._v, self._q = layout.zeros(), 0.0
        self._scaled_q = layout.zeros(1) if local else None
        adaptive = not local and (self._mu is None or self._tunes)
        self._restarts = Restarts(self._channel, self._v, layout.eps) if adaptive else None

    def _weight(self, lam: float) -> float:
        return (1 + math.sqrt(1 + 4 * lam * self._q)) / (2 * lam)

    def _centre(self, x: Tensor, lam: float) -> Tensor:
        a = self._weight(lam)
        return x.lerp(self._v, a / (self._q + a)) if self._q else x

    def _update(self, x: Tensor, c: Tensor, t: Tensor, descent: Tensor, lam: float, send: Send) -> Tensor:
        a, mu = self._weight(lam), self._mu or 0.0
        v = (self._v if self._q else x).add(descent, alpha=a * lam).lerp_(t, mu * a / (1 + mu * a))
        t = t.clone()
        send(v, t)
        self._v, self._q = v, min((self._q + a) / (1 + mu * a), self._most_scaled_q / lam)
        if self._restarts is not None and self._restarts.due(c, t, x):
            self._drop_momentum()
        return t

    def _drop_momentum(self) -> None:
        self._q = 0.0

    def _local_round(self, local: LocalSteps, t: Tensor) -> Tensor:
        """The same rule in units of ``1 / λ``, which is known here only through ``descent``."""
        assert self._scaled_q is not None
        descent, q = local.descent(t, self.param_groups), self._scaled_q
        ratio = self._mu * local.inverse_lam(descent) if self._mu else 0.0
        a = (1 + (1 + 4 * q).sqrt()) / 2
        v = ((self._v if self._started else local.centre) + a * (descent + ratio * t)) / (1 + ratio * a)
        x = t.clone()
        self._track(local.mean_gradient, v, x)
        self._v, self._started = v, True
        self._scaled_q = q = ((q + a) / (1 + ratio * a)).clamp(max=self._most_scaled_q)
        a = (1 + (1 + 4 * q).sqrt()) / 2
        return x.lerp_(v, a / (q + a))
