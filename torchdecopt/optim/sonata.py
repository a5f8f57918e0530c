"""SONATA."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, settling_rounds
from torchdecopt.optim.base import Params
from torchdecopt.optim.local import LocalSteps
from torchdecopt.optim.outer_loop import stretched
from torchdecopt.optim.proximal import Inner, ProximalMethod, Send
from torchdecopt.optim.step_size import POWER_ITERATIONS, Smoothness
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.curvature import smoothness
from torchdecopt.solvers.subproblem import Solution


class SONATA(ProximalMethod):
    """Successive convex approximation with gradient tracking; also called PDO. On a complete graph, DANE.

    Per worker and round::

        g = ∇f_i(x);   h ← mix(h + g) − g
        full:    t ≈ argmin f_i(y) + ⟨h, y⟩ + λ/2 ‖y − x‖² + r(y)
        linear:  t = prox_{r/λ}(x − (g + h) / λ)
        x ← mix(x + relaxation · (t − x))

    With ``gossip=HubAverage()`` on a star it is SONATA-star.

    Args:
        lam: the proximal weight. If omitted it tunes itself: to the dissimilarity for the full surrogate,
            and to the smoothness for the linear one.
        surrogate: ``"full"`` exploits similarity; ``"linear"`` takes one gradient a round.
        relaxation: the share of the way to ``t`` that a round goes.
        prox: the regulariser ``r``, for groups that do not name their own.
        inner, gossip, local_steps, options: as for :class:`SPDO`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = SONATA([x], InProcessBackend(Topology.ring(3)))
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: Sun, Scutari and Daneshmand, Distributed optimization based on gradient tracking revisited, 2022.
    """

    _saved: ClassVar[tuple[str, ...]] = ("_smoothness",)
    _needs_final_gradient = False
    _step_share = 1.0  # the default step of the linear surrogate, in units of 1 / L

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
        *,
        local_steps: int | None = None,
        **options: Any,
    ) -> None:
        self._linear = _checks.choice("surrogate", surrogate, ("full", "linear")) == "linear"
        self._relaxation = _checks.number("relaxation", relaxation, most=1)
        if self._linear and (inner is not None or local_steps is not None):
            raise ValueError(
                "the linear surrogate has a closed form, so no inner solver and no local_steps; "
                'use surrogate="full", or GradientTracking with local_steps'
            )
        lam = _checks.optional("lam", lam, zero=not self._linear)
        settings = {"surrogate": surrogate, "relaxation": self._relaxation}
        defaults = self._group_defaults()
        super().__init__(
            params, backend, lam, None, inner, gossip, prox, settings, defaults, local_steps=local_steps, **options
        )

    def _group_defaults(self) -> dict[str, Any]:
        return {}

    @property
    def _solves(self) -> bool:
        return not self._linear

    def _reset(self) -> None:
        super()._reset()
        estimates = not self._tunes and self._given_lam is None and self._local is None
        estimates = estimates and not (self._linear and "lr" in self.defaults)
        self._smoothness = Smoothness(self._channel, self._h, self._layout.eps) if estimates else None

    def _lam(self) -> float:
        if self._smoothness is None:
            return super()._lam()
        return (self._smoothness.value + self._shift) / self._step_share

    def _solve(self, c: Tensor, raw: Tensor, g: Tensor, h: Tensor, lam: float) -> Solution:
        if self._smoothness is not None:
            self._estimate(self._smoothness, c, raw)
            lam = self._lam()
        if not self._linear:
            return super()._solve(c, raw, g, h, lam)
        step = self._layout.option(self.param_groups, "lr") if "lr" in self.defaults else 1 / lam
        return Solution(self._prox(c - step * (g + h), step), None, torch.zeros_like(self._memory))

    def _estimate(self, estimate: Smoothness, x: Tensor, gradient: Tensor) -> None:
        if estimate.value:
            estimate.observe(x, gradient)
        else:
            estimate.start(smoothness(self._gradient, x, gradient, self._layout.eps, POWER_ITERATIONS), x, gradient)

    def _update(self, x: Tensor, c: Tensor, t: Tensor, descent: Tensor, lam: float, send: Send) -> Tensor:
        x = c.lerp(t, self._relaxation)
        send(x)
        return x

    def _local_round(self, local: LocalSteps, t: Tensor) -> Tensor:
        x = local.centre.lerp(t, self._relaxation)
        self._track(local.mean_gradient, x)
        return x

    def _pace(self) -> tuple[float | None, int]:
        if self._smoothness is not None:
            advice = self._smoothness.value, round(1 / self._step_share)
        elif self._linear:  # a given step has little room for more curvature
            advice = 0.3 * (self._given_lam or 1 / max(float(self.param_groups[0]["lr"]), 1e-30)), 3
        else:
            return super()._pace()
        return stretched(advice, settling_rounds(self.backend.topology, self._gossip))
