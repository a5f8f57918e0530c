"""PUDA: Prox-ED, EXTRA and DIGing."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import PlainGossip, settling_rounds
from torchdecopt.optim.base import Params
from torchdecopt.optim.first_order import FirstOrderMethod
from torchdecopt.optim.outer_loop import stretched
from torchdecopt.prox import ProxLike


class PUDA(FirstOrderMethod):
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

    _saved: ClassVar[tuple[str, ...]] = ("_dual", "_cx")

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        variant: str = "prox_ed",
        prox: ProxLike | None = None,
        **options: Any,
    ) -> None:
        self._require(backend)
        self._variant = _checks.choice("variant", variant, ("prox_ed", "extra", "diging"))
        lowest = min(0.0, backend.topology.spectrum[0])
        self._step_share = {"prox_ed": 1.0, "extra": (5 + 3 * lowest) / 6, "diging": (1 + lowest) ** 2 / 3}[variant]
        super().__init__(params, backend, lr, prox, {"variant": variant, **self._more_settings()}, **options)

    def _more_settings(self) -> dict[str, Any]:
        return {}

    def _reset(self) -> None:
        super()._reset()
        # u / lr, which stays valid when lr changes, and C x, which the round before has worked out.
        self._dual, self._cx = self._layout.zeros(), self._layout.zeros()

    def _round(self, x: Tensor) -> Tensor:
        g = self._estimate(x)
        lr = self._lr()
        z = x - self._cx - lr * (g + self._dual)
        if self._variant == "prox_ed":
            (dz,) = self._disagreement(z)
            bz, x = dz / 2, self._prox(z - dz / 2, lr)
        else:
            x = self._prox(z, lr)
            once = self._disagreement(z) if x is z else self._disagreement(z, x)
            if self._variant == "extra":
                bz, self._cx = once[0] / 2, once[-1] / 2
            else:
                twice = self._disagreement(*once)
                bz, self._cx = twice[0], 2 * once[-1] - twice[-1]
        self._dual += torch.where(torch.as_tensor(lr, device=x.device) > 0, bz / lr, 0)
        return x

    def _disagreement(self, *parts: Tensor) -> list[Tensor]:
        """``D a`` for each part, in one exchange."""
        changes = [-part for part in parts]
        self._mix(PlainGossip(), changes=changes)
        return changes

    def _pace(self) -> tuple[float | None, int]:
        # The dual variable settles at the pace of plain gossip, and never in a single round.
        turns = 4 if self._variant == "diging" else 2
        return stretched(super()._pace(), max(3, turns * settling_rounds(self.backend.topology, PlainGossip())))
