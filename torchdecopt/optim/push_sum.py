"""SONATA on directed and time-varying graphs."""

from typing import Any

from torch import Tensor

from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.optim.base import Params
from torchdecopt.optim.proximal import Inner
from torchdecopt.optim.sonata import SONATA
from torchdecopt.prox import ProxLike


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

    _saved = ("_mass", "_known", "_raw")
    _takes_directed = True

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
        self._require(backend)
        for name in ("local_steps", "messages", "tracker_init"):
            if options.get(name) is not None:
                raise ValueError(f"PushSumSONATA has no {name}; use SONATA on an undirected graph")
        gossip = gossip or PlainGossip()
        if not isinstance(gossip, PlainGossip):
            raise ValueError(f"push-sum takes PlainGossip only, got {gossip!r}")
        # Disagreement that circles a directed graph grows unless the step is below gap^(3/2) / L.
        gap = 1 - backend.topology.rho**gossip.steps if lam is None and backend.topology.directed else 1.0
        self._step_share = min(0.5, gap**1.5)
        super().__init__(params, backend, lam, surrogate, relaxation, inner, gossip, prox, **options)

    @property
    def _solves(self) -> bool:
        return False  # λ follows the smoothness: the dissimilarity's measure assumes symmetric weights

    def _reset(self) -> None:
        super()._reset()
        self._mass = self._layout.zeros(1) + 1
        self._known, self._raw = self._layout.zeros(), self._layout.zeros()

    def _round(self, x: Tensor) -> Tensor:
        # `_h` holds φ y − ∇f_i(x), which sums to zero, and `_raw` the gradient at `_known`.
        if not self._started or not x.equal(self._known):
            self._raw = self._gradient(x)
        g = self._shifted(self._raw, x)
        self._before_sending(g)
        t = self._solve(x, self._raw, g, (self._h + g) / self._mass - g, self._lam()).x
        x, mass = x.lerp(t, self._relaxation) * self._mass, self._mass.clone()
        self._mix(self._gossip, x, mass)
        x /= mass
        raw = self._gradient(x)
        self._track(self._shifted(raw, x))
        self._mass, self._raw, self._known, self._started = mass, raw, x, True
        return x
