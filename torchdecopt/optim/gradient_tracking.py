"""Gradient tracking."""

from typing import Any

import torch

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.optim.base import Params
from torchdecopt.optim.proximal import Inner
from torchdecopt.optim.sonata import SONATA
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.torch_solver import TorchSolver


class GradientTracking(SONATA):
    """The first-order baseline: linear SONATA with ``λ = 1 / lr``.

    Per worker and round::

        g = ∇f_i(x);   h ← mix(h + g) − g;   x ← mix(prox(x − lr (g + h)))

    Args:
        lr: the step size; by default half the inverse of the estimated smoothness.
        gossip: one plain exchange by default.
        inner: in place of ``lr``, takes several corrected steps a round, as ``GradientDescent(0.1, 10)`` does.
        local_steps: the minibatch style, with SGD at ``lr`` or with ``inner``.
        prox, options: as for :class:`SONATA`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = GradientTracking([x], InProcessBackend(Topology.ring(3)))
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])
    """

    _step_share = 0.5

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        gossip: Gossip | None = None,
        *,
        inner: Inner | None = None,
        prox: ProxLike | None = None,
        local_steps: int | None = None,
        **options: Any,
    ) -> None:
        self._lr = _checks.optional("lr", lr)
        if lr is not None and inner is not None:
            raise ValueError("give lr or inner, not both: an inner solver has its own step size")
        if local_steps is not None and lr is not None:
            inner = TorchSolver(torch.optim.SGD, lr=lr)
        lam, surrogate = (None, "linear") if inner is None and local_steps is None else (0.0, "full")
        gossip = gossip or PlainGossip()
        super().__init__(params, backend, lam, surrogate, 1.0, inner, gossip, prox, local_steps=local_steps, **options)

    def _group_defaults(self) -> dict[str, Any]:
        return {} if self._lr is None else {"lr": self._lr}

    def _tuning(self) -> dict[str, float | None]:
        values = super()._tuning()
        lam = values.pop("lam")
        return {**values, "lr": 1 / lam} if lam else values
