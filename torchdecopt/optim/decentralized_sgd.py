"""Decentralized SGD."""

from typing import Any

import torch
from torch import Tensor

from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.optim.base import DecentralizedOptimizer, Params
from torchdecopt.optim.local import LocalSteps
from torchdecopt.optim.proximal import Inner, check_gossip, local_solver
from torchdecopt.solvers.torch_solver import TorchSolver


class DecentralizedSGD(DecentralizedOptimizer):
    """The baseline: ``local_steps`` plain steps, then ``x ← mix(x)``.

    It has no correction, so on heterogeneous data it settles near the optimum rather than at it.

    Args:
        lr: the step size of SGD.
        gossip: one plain exchange by default.
        inner: in place of ``lr``, a ``TorchSolver``.
        options: see :class:`DecentralizedOptimizer`.

    >>> x = torch.zeros(2, 1, requires_grad=True)
    >>> opt = DecentralizedSGD([x], InProcessBackend(Topology.ring(2)), lr=0.5)
    >>> (x - torch.tensor([[0.0], [4.0]])).square().sum().div(2).backward()
    >>> opt.step()
    >>> x.detach().flatten()
    tensor([1., 1.])
    """

    _takes_prox = False

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None = None,
        gossip: Gossip | None = None,
        *,
        inner: Inner | None = None,
        local_steps: int = 1,
        **options: Any,
    ) -> None:
        self._require(backend)
        check_gossip(gossip, backend)
        if (lr is None) == (inner is None):
            raise ValueError("give DecentralizedSGD either lr, or inner=TorchSolver(…) with its own step size")
        if local_steps is None:
            raise ValueError("DecentralizedSGD needs local_steps of at least 1")
        solver = local_solver(inner or TorchSolver(torch.optim.SGD, lr=lr))
        self._gossip = gossip or PlainGossip()
        settings = {"gossip": self._gossip, "inner solver": solver}
        super().__init__(params, backend, solver.defaults, settings, solver, local_steps, **options)

    def _reset(self) -> None:
        assert self._stepper is not None and self._solver is not None and self.local_steps is not None
        self._local = LocalSteps(self._layout, self._stepper, self.local_steps, 0.0, None, self._solver.reset)

    def _local_round(self, local: LocalSteps, t: Tensor) -> Tensor:
        x = t.clone()
        self._mix(self._gossip, x)
        return x

    def _tuning(self) -> dict[str, float | None]:
        return {"lr": float(self.param_groups[0]["lr"]), "gossip_steps": self._gossip.steps}

    def _pace(self) -> tuple[float | None, int]:
        return None, 2
