"""DPAG."""

from typing import Any

from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.optim.base import Params
from torchdecopt.optim.first_order import FirstOrderMethod
from torchdecopt.prox import ProxLike


class NesterovMethod(FirstOrderMethod):
    """What DPAG and Mudag share: their arguments, and the momentum ``(1 − √(μ lr)) / (1 + √(μ lr))``."""

    _saved = ("_lead", "_h")
    _has_momentum = True
    _gossip: Gossip

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        mu: float | None = None,
        gossip: Gossip | None = None,
        prox: ProxLike | None = None,
        **options: Any,
    ) -> None:
        if not mu:
            raise ValueError(
                f"{type(self).__name__} needs the strong convexity mu, above 0; "
                "without it use AcceleratedSPDO, or DCatalyst over SONATA"
            )
        self._mu = _checks.number("mu", mu)
        self._gossip = self._choose_gossip(backend, gossip, contraction=0.3)
        super().__init__(params, backend, lr, prox, {"mu": self._mu, "gossip": self._gossip}, **options)

    def _reset(self) -> None:
        super()._reset()
        self._lead, self._h = self._layout.zeros(), self._layout.zeros()  # y − x, and the correction

    def _momentum(self, lr: Tensor | float) -> Tensor | float:
        root = (self._mu * lr) ** 0.5
        return (1 - root) / (1 + root)


class DPAG(NesterovMethod):
    """Decentralized proximal accelerated gradient: a first-order rival that takes a prox.

    From ``y = x``, with ``m = (1 − √(μ lr)) / (1 + √(μ lr))``::

        g = ∇f_i(y);   h ← mix(h + g) − g;   t = mix(prox(y − lr (g + h)));   y ← mix(t + m (t − x));   x ← t

    This form converges to the optimum, but has not been checked against the original paper.

    Args:
        lr: the step size; by default the inverse of the estimated smoothness.
        mu: the strong convexity; required.
        gossip: by default a Chebyshev operator chosen for the graph.
        prox, options: as for :class:`PUDA`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = DPAG([x], InProcessBackend(Topology.ring(3)), mu=1.0)
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])
    """

    def _round(self, x: Tensor) -> Tensor:
        y = x + self._lead
        g = self._estimate(y)
        lr, change = self._lr(), self._h + g
        self._mix(self._gossip, changes=[change])
        self._h += change
        t = self._prox(y - lr * (g + self._h), lr)
        self._mix(self._gossip, t)
        y = t + self._momentum(lr) * (t - x)
        self._mix(self._gossip, y)
        self._lead = y - t
        return t
