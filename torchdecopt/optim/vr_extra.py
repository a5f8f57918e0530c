"""VR-EXTRA."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdecopt.network.backend import GossipBackend
from torchdecopt.optim.base import Params
from torchdecopt.optim.puda import PUDA
from torchdecopt.optim.svrg import LooplessSVRG
from torchdecopt.prox import ProxLike


class VREXTRA(PUDA):
    """EXTRA (see :class:`PUDA`) with a loopless SVRG estimate in place of ``∇f_i(x)``: one exchange a round.

    The closure and the arguments are those of :class:`PMGTLSVRG`, without ``gossip``.

    >>> x, data = torch.zeros(2, 1, requires_grad=True), torch.tensor([[0.0, 1.0], [2.0, 5.0]])
    >>> opt = VREXTRA([x], InProcessBackend(Topology.ring(2)), num_samples=2)
    >>> def closure(indices=torch.tensor([[0, 1], [0, 1]]), weights=0.5):
    ...     (weights * (x - data.gather(1, indices)).square() / 2).sum().backward()
    >>> for _ in range(60):
    ...     opt.step(closure)
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2.])
    """

    _saved = ("_svrg",)

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        prox: ProxLike | None = None,
        *,
        num_samples: int | Sequence[int] | None = None,
        batch_size: int = 1,
        importance: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self._require(backend)
        self._svrg = LooplessSVRG(backend, num_samples, batch_size, importance, seed)
        super().__init__(params, backend, lr, "extra", prox, **options)
        self._step_share /= 2  # leaves room for the estimate's variance

    def _more_settings(self) -> dict[str, Any]:
        return {"batch_size": self._svrg.batch_size, "seed": self._svrg.seed}

    def _reset(self) -> None:
        super()._reset()
        self._svrg.reset(self._dual)

    def _estimate(self, x: Tensor) -> Tensor:
        return self._shifted(self._svrg.estimate(self, x), x)

    def _pace(self) -> tuple[float | None, int]:
        return self._svrg.pace(super()._pace())
