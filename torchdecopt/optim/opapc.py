"""OPAPC."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context, Supports
from torchdecopt.engine.state import Momentum, State, Vector
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import ChebyshevGossip, Gossip, PlainGossip, disagreement_spectrum
from torchdecopt.optim.first_order import Estimates, NesterovRule
from torchdecopt.prox import ProxLike


@dataclass(frozen=True)
class OPAPCState(State):
    estimates: Estimates
    lead: Momentum  # x_f − x
    y: Vector


class OPAPCRule(NesterovRule[OPAPCState]):
    """The update of :class:`OPAPC`."""

    supports = Supports(prox=False, outer_loop=False)

    def __init__(
        self, backend: GossipBackend, lr: float | None, mu: float | None, gossip: Gossip | None, prox: ProxLike | None
    ) -> None:
        least, most = disagreement_spectrum(self.accepted(backend), PlainGossip())
        super().__init__(backend, lr, mu, gossip or ChebyshevGossip(math.ceil(math.sqrt(most / least) - 1e-9)), prox)
        self._least, self._most = disagreement_spectrum(self.topology, self.gossip)

    def init(self, x: Tensor) -> OPAPCState:
        return OPAPCState(self.gradients.init(x), torch.zeros_like(x), torch.zeros_like(x))

    def round(self, state: OPAPCState, x: Tensor, context: Context) -> tuple[OPAPCState, Tensor]:
        last = self.gradients.full_lr(state.estimates, context)  # the lead is 0 while there is none
        point = x + (1 - self._tau(last)) * state.lead
        estimates, g, lr = self.gradients.at(state.estimates, point, context)
        full = self.gradients.full_lr(estimates, context)
        tau, r = self._tau(full), g - self.mu * point
        eta = lr / (4 * tau)
        predicted = (x - eta * (r + state.y)) / (1 + eta * self.mu)
        y = state.y - context.link.change(self.gossip, predicted) * (4 * tau / full / self._most)
        new = (x - eta * (r + y)) / (1 + eta * self.mu)
        return OPAPCState(estimates, point + 2 * tau / (2 - tau) * (new - x) - new, y), new

    def _tau(self, lr: float) -> float:
        return min(1.0, math.sqrt(self._most / self._least * self.mu * lr) / 2)


class OPAPC(DecentralizedOptimizer):
    """The optimal proximal alternating predictor-corrector: a first-order rival for smooth objectives.

    Let ``P = I − mix``, scaled to a largest eigenvalue of 1, and χ be its condition number. From ``x_f = x``
    and ``y = 0``, with ``τ = min(1, √(χ μ lr) / 2)`` and ``η = lr / (4 τ)``::

        x_g = τ x + (1 − τ) x_f;   r = ∇f_i(x_g) − μ x_g;   y ← y + P (x − η (r + y)) / (η (1 + η μ))
        x⁺ = (x − η (r + y)) / (1 + η μ);   x_f ← x_g + 2 τ / (2 − τ) · (x⁺ − x)

    The arguments are those of :class:`Mudag`. The default gossip is Chebyshev's, with the root of the condition
    number of ``I − W`` as its steps.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = OPAPC([x], InProcessBackend(Topology.ring(3)), mu=1.0)
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: Kovalev, Salim and Richtárik, 2020. The form agrees with Tian et al.'s code, which rounds the steps
    down; it has not been checked against the paper.
    """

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
        super().__init__(params, OPAPCRule(backend, lr, mu, gossip, prox), **options)
