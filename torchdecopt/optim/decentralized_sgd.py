"""Decentralized SGD."""

from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.rule import Context, Rule, Supports
from torchdecopt.engine.state import State
from torchdecopt.network import gossip as operators
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.solvers.closure_work import Inner
from torchdecopt.solvers.local_steps import LocalSteps
from torchdecopt.solvers.torch_solver import TorchSolver


class DecentralizedSGDRule(Rule[State]):
    """The update of :class:`DecentralizedSGD`."""

    supports = Supports(prox=False)

    def __init__(self, backend: GossipBackend, gossip: Gossip | None, inner: Inner, steps: int) -> None:
        super().__init__(backend)
        self._gossip = operators.checked(gossip, self.topology) or PlainGossip()
        self.work = work = LocalSteps(inner, steps, lam=0.0, tracked=False, descends=False)
        self.settings = {"gossip": self._gossip, "inner solver": work.solver}

    def init(self, x: Tensor) -> State:
        return State()

    def round(self, state: State, x: Tensor, context: Context) -> tuple[State, Tensor]:
        return state, context.link.mix(self._gossip, x)[0]  # the local steps have led to x

    def tuning(self, state: State, context: Context) -> dict[str, float | None]:
        return {"lr": float(context.scope.groups[0]["lr"]), "gossip_steps": self._gossip.steps}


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
        DecentralizedSGDRule.accepted(backend)
        if (lr is None) == (inner is None):
            raise ValueError("give DecentralizedSGD either lr, or inner=TorchSolver(…) with its own step size")
        if local_steps is None:
            raise ValueError("DecentralizedSGD needs local_steps of at least 1")
        rule = DecentralizedSGDRule(backend, gossip, inner or TorchSolver(torch.optim.SGD, lr=lr), local_steps)
        super().__init__(params, rule, **options)
