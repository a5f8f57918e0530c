"""PUDA: Prox-ED, EXTRA and DIGing."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context
from torchdecopt.engine.state import State, Vector
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import PlainGossip, settling_rounds
from torchdecopt.optim.first_order import Estimates, FirstOrderRule
from torchdecopt.prox import ProxLike


@dataclass(frozen=True)
class PUDAState(State):
    estimates: Estimates
    dual: Vector  # u / lr, which stays valid when lr changes
    cx: Vector  # C x, which the round before has worked out


class PUDARule(FirstOrderRule[PUDAState]):
    """The update of :class:`PUDA`."""

    def __init__(
        self,
        backend: GossipBackend,
        lr: float | None,
        variant: str,
        prox: ProxLike | None,
        sampling: dict[str, Any] | None = None,
    ) -> None:
        topology = self.accepted(backend)
        self._variant = checks.choice("variant", variant, ("prox_ed", "extra", "diging"))
        lowest = min(0.0, topology.spectrum[0])
        share = {"prox_ed": 1.0, "extra": (5 + 3 * lowest) / 6, "diging": (1 + lowest) ** 2 / 3}[variant]
        # An estimate's variance takes up half of the room.
        super().__init__(backend, lr, prox, step_share=share if sampling is None else share / 2, sampling=sampling)
        self.settings["variant"] = variant
        # The dual variable settles at the pace of plain gossip, and never in a single round.
        self.least_rounds = max(3, (4 if variant == "diging" else 2) * settling_rounds(topology, PlainGossip()))

    def init(self, x: Tensor) -> PUDAState:
        return PUDAState(self.gradients.init(x), torch.zeros_like(x), torch.zeros_like(x))

    def round(self, state: PUDAState, x: Tensor, context: Context) -> tuple[PUDAState, Tensor]:
        def disagreement(*parts: Tensor) -> list[Tensor]:
            """``D a`` for each part, in one exchange."""
            return context.link.mix(PlainGossip(), changes=[-part for part in parts])

        estimates, g, lr = self.gradients.at(state.estimates, x, context)
        z, cx = x - state.cx - lr * (g + state.dual), state.cx
        if self._variant == "prox_ed":
            bz = disagreement(z)[0] / 2
            x = context.objective.prox(z - bz, lr)
        else:
            x = context.objective.prox(z, lr)
            once = disagreement(z) if x is z else disagreement(z, x)
            if self._variant == "extra":
                bz, cx = once[0] / 2, once[-1] / 2
            else:
                twice = disagreement(*once)
                bz, cx = twice[0], 2 * once[-1] - twice[-1]
        dual = state.dual + torch.where(torch.as_tensor(lr, device=x.device) > 0, bz / lr, 0)
        return PUDAState(estimates, dual, cx), x


class PUDA(DecentralizedOptimizer):
    """The proximal unified decentralized algorithm. With ``D = I − W`` and ``u`` starting at 0::

        z = x − C x − lr ∇f_i(x) − u;   u ← u + B z;   x ← prox(A z)

    ===========  =========  =====  ========  =================
    variant      A          B      C         exchanges a round
    ===========  =========  =====  ========  =================
    ``prox_ed``  I − D/2    D/2    0         1
    ``extra``    I          D/2    D/2       1
    ``diging``   I          D²     I − W²    2
    ===========  =========  =====  ========  =================

    Args:
        lr: the step size; by default from the estimated smoothness and the variant's stability limit.
        prox: the regulariser, for groups that do not name their own.
        options: see :class:`DecentralizedOptimizer`.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = PUDA([x], InProcessBackend(Topology.ring(3)))
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: section 4.2 of the DCatalyst paper, after Alghunaim et al. (2020).
    """

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        variant: str = "prox_ed",
        prox: ProxLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(params, PUDARule(backend, lr, variant, prox), **options)
