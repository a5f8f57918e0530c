"""Acc-VR-EXTRA."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt.engine.link import Link
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context, Supports
from torchdecopt.engine.state import Momentum, Position, State, Vector
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, disagreement_spectrum
from torchdecopt.optim.first_order import Estimates, NesterovRule
from torchdecopt.prox import ProxLike


@dataclass(frozen=True)
class AccVRState(State):
    estimates: Estimates
    z: Position
    dual: Vector  # u / lr
    vz: Momentum  # V² z
    sample_smoothness: float = 0.0  # L̄; infinite if it is unknown


class AccVREXTRARule(NesterovRule[AccVRState]):
    """The update of :class:`AccVREXTRA`. A subclass has other matrices."""

    supports = Supports(prox=False, outer_loop=False)

    def condition(self) -> float:
        """k."""
        least, most = self.spectrum
        return 2 * most / least

    def matrices(self, z: Tensor, link: Link) -> tuple[Tensor, Tensor]:
        """``U² z`` and ``V² z``."""
        half = link.change(self.gossip, z) / (-2 * self.spectrum[1])
        return half, half

    def __init__(
        self,
        backend: GossipBackend,
        lr: float | None,
        mu: float | None,
        gossip: Gossip | None,
        prox: ProxLike | None,
        sampling: dict[str, Any],
    ) -> None:
        super().__init__(backend, lr, mu, gossip, prox, sampling)
        self.spectrum = disagreement_spectrum(self.topology, self.gossip)

    def init(self, x: Tensor) -> AccVRState:
        return AccVRState(self.gradients.init(x), x, torch.zeros_like(x), torch.zeros_like(x))

    def round(self, state: AccVRState, x: Tensor, context: Context) -> tuple[AccVRState, Tensor]:
        sampler, snapshot, y = self.gradients.sampler, state.estimates.snapshot, x
        assert sampler is not None and snapshot is not None
        each = state.sample_smoothness or sampler.mean_smoothness(x, context)
        noise = each / sampler.batch_size
        if snapshot.ready:  # before that, z and w are x
            theta, anchoring = self._thetas(state.estimates, noise, context)
            y = x + theta * (state.z - x) + anchoring * (snapshot.snapshot - x)
        least = noise / 2 if noise < math.inf else 0.0
        estimates, v, lr = self.gradients.at(state.estimates, y, context, x, least)
        full = self.gradients.full_lr(estimates, context)
        theta, _ = self._thetas(estimates, noise, context)
        q = self.mu * lr / theta
        z = state.z + (q * (y - state.z) - lr / theta * (v + state.dual) - state.vz) / (1 + q)
        uz, vz = self.matrices(z, context.link)
        return AccVRState(estimates, z, state.dual + theta / full * uz, vz, each), y + theta * (z - state.z)

    def _thetas(self, estimates: Estimates, noise: float, context: Context) -> tuple[float, float]:
        """θ₁ and θ₂, given ``L̄ / b``."""
        assert estimates.snapshot is not None
        lr = self.gradients.full_lr(estimates, context)
        anchoring = min(1.0, noise * lr)
        slowest = max(self.condition(), anchoring / estimates.snapshot.share)
        return min(1.0, math.sqrt(slowest * self.mu * lr)) / 2, anchoring / 2


class AccVREXTRA(DecentralizedOptimizer):
    """Accelerated EXTRA with variance reduction: a rival for strongly convex sums of many samples.

    ``v`` is the loopless SVRG estimate of ``∇f_i(y)`` with the snapshot ``w``, from b samples. ``D = I − mix`` is
    scaled to a largest eigenvalue of 1, and σ is its smallest positive one. From ``z = w = x`` and ``u = 0``::

        y = θ₁ z + θ₂ w + (1 − θ₁ − θ₂) x;   z⁺ = (q y + z − (lr v + u) / θ₁ − V² z) / (1 + q)
        u ← u + θ₁ U² z⁺;   w ← x with probability b / n;   x ← y + θ₁ (z⁺ − z)
        θ₁ = min(√(max(k, 2 θ₂ n / b) μ lr), 1) / 2;   θ₂ = min(L̄ lr / b, 1) / 2;   q = μ lr / θ₁
        U² = V² = D / 2;   k = 2 / σ

    The paper's θ₁ has k alone, and its batch is large enough for that to be the maximum. The default ``lr`` is half
    the inverse of a batch's smoothness, and at most ``b / L̄``.

    Args:
        mu: the strong convexity; required.
        gossip: by default Chebyshev's, which gives the paper's Chebyshev form; ``PlainGossip()`` gives its plain one.
        importance: as for :class:`PMGTLSVRG`. L̄ is the largest of the workers' means of it; without it, θ₂ is 1/2.
        lr, num_samples, batch_size, seed, options: as for :class:`PMGTLSVRG`, and so is the closure.
        prox: refused.

    >>> x, data = torch.zeros(2, 1, requires_grad=True), torch.tensor([[0.0, 1.0], [2.0, 5.0]])
    >>> opt = AccVREXTRA([x], InProcessBackend(Topology.ring(2)), mu=1.0, num_samples=2)
    >>> def closure(indices=torch.tensor([[0, 1], [0, 1]]), weights=0.5):
    ...     (weights * (x - data.gather(1, indices)).square() / 2).sum().backward()
    >>> for _ in range(100):
    ...     opt.step(closure)
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2.])

    Reference: Li, Lin and Fang, 2022. The form has not been checked against any source.
    """

    rule_class: ClassVar[type[AccVREXTRARule]] = AccVREXTRARule

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        mu: float | None = None,
        gossip: Gossip | None = None,
        prox: ProxLike | None = None,
        *,
        num_samples: int | Sequence[int] | None = None,
        batch_size: int = 1,
        importance: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        sampling = {"num_samples": num_samples, "batch_size": batch_size, "importance": importance, "seed": seed}
        super().__init__(params, self.rule_class(backend, lr, mu, gossip, prox, sampling), **options)
