"""PMGT-LSVRG."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.optim.base import Params
from torchdecopt.optim.first_order import FirstOrderMethod
from torchdecopt.optim.svrg import LooplessSVRG
from torchdecopt.prox import ProxLike


class PMGTLSVRG(FirstOrderMethod):
    """Proximal gradient tracking with multiple gossip and a loopless SVRG estimate ``g`` of ``∇f_i(x)``::

        h ← mix(h + g) − g;   x ← mix(prox(x − lr (g + h)))

    ``closure()`` back-propagates the full local loss, a mean over samples. ``closure(indices, weights)``
    back-propagates ``Σ_k weights[k] · loss(sample indices[k])``, plus any regulariser, unweighted. Both
    tensors are ``[batch_size]``, or ``[workers, batch_size]`` on a backend that hosts a block.

    Args:
        lr: the step size; by default from the estimated smoothness of a batch.
        gossip: by default a Chebyshev operator chosen for the graph.
        num_samples: of each hosted worker, or one number for all; required.
        batch_size: samples per estimate, drawn with replacement.
        importance: each sample's smoothness, to sample in proportion to; one sequence per hosted worker
            with a block. Uniform if omitted.
        seed: of the draws.
        prox, options: as for :class:`PUDA`.

    >>> x, data = torch.zeros(2, 1, requires_grad=True), torch.tensor([[0.0, 1.0], [2.0, 5.0]])
    >>> opt = PMGTLSVRG([x], InProcessBackend(Topology.ring(2)), num_samples=2)
    >>> def closure(indices=torch.tensor([[0, 1], [0, 1]]), weights=0.5):
    ...     (weights * (x - data.gather(1, indices)).square() / 2).sum().backward()
    >>> for _ in range(60):
    ...     opt.step(closure)
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2.])

    Reference: section 4.3 of the DCatalyst paper.
    """

    _saved = ("_h", "_svrg")
    _step_share = 0.5
    _gossip: Gossip

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        gossip: Gossip | None = None,
        prox: ProxLike | None = None,
        *,
        num_samples: int | Sequence[int] | None = None,
        batch_size: int = 1,
        importance: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self._gossip = self._choose_gossip(backend, gossip, contraction=0.55)
        self._svrg = LooplessSVRG(backend, num_samples, batch_size, importance, seed)
        settings = {"gossip": self._gossip, "batch_size": batch_size, "seed": seed}
        super().__init__(params, backend, lr, prox, settings, **options)

    def _reset(self) -> None:
        super()._reset()
        self._h = self._layout.zeros()
        self._svrg.reset(self._h)

    def _round(self, x: Tensor) -> Tensor:
        g = self._shifted(self._svrg.estimate(self, x), x)
        lr, change = self._lr(), self._h + g
        self._mix(self._gossip, changes=[change])
        self._h += change
        x = self._prox(x - lr * (g + self._h), lr)
        self._mix(self._gossip, x)
        return x

    def _pace(self) -> tuple[float | None, int]:
        return self._svrg.pace(super()._pace())
