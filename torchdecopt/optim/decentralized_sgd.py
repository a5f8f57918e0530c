"""Decentralized SGD."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.method import Supports
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.engine.state import Position, State, Vector
from torchdecopt.engine.stepwise.rule import StepwiseRule
from torchdecopt.kernels import library, ops
from torchdecopt.network import gossip as operators
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip
from torchdecopt.network.mixing.streams import Streams
from torchdecopt.solvers.closure_solvers import Inner
from torchdecopt.solvers.torch_solver import TorchSolver, for_local_steps

SHORT_CYCLE = 4  # of peers; a drift's gain must fall in proportion to a longer one
_DRIFT_MEMORY = 0.95  # from message to message
# Where gossip answers seldom or late, the drift must learn more slowly and repeat less, or the workers swing wider.
_THIN_SHARE, _LATE_SLOWDOWN, _SHORT_LAG = 0.4, 3, 4


@dataclass(frozen=True)
class GossipState(State):
    drift: Vector | None  # the running mean of gossip's moves
    trail: Position | None  # under slow momentum, the running mean of x; it then holds the drift too


class DecentralizedSGDRule(StepwiseRule[GossipState]):
    """The update of :class:`DecentralizedSGD`. The local steps have led to ``x``."""

    supports = Supports(prox=False, changing_graphs=True, lost_workers=True)
    sends_parameters = skips = True

    def __init__(
        self, backend: GossipBackend, gossip: Gossip | None, inner: Inner, steps: int, drift_gain: float, slow: float
    ) -> None:
        self.gossip = operators.checked(gossip, self.accepted(backend)) or PlainGossip()
        self._gain, solver = checks.number("drift_gain", drift_gain, zero=True, most=1), for_local_steps(inner)
        super().__init__(backend, solver.inner(), steps, solver.announced_lr)
        self._slow, self._built_up = checks.number("slow_momentum", slow, zero=True), 0.0
        if self._slow >= 1:
            raise ValueError(f"slow_momentum must be below 1, got {self._slow:g}")
        self.moves_first = bool(self._gain or self._slow)
        self.settings = {"gossip": self.gossip, "inner solver": solver}
        if self._gain:
            self.settings["drift_gain"] = self._gain
        if self._slow:
            self.settings["slow_momentum"] = self._slow

    @property
    def step_factor(self) -> float:
        """The less gossip does, the more of the steps' length the momentum takes over, as it builds up."""
        return 1 - self._slow * self._built_up * (1 - self.thinning.share)

    def init(self, x: Tensor) -> GossipState:
        if self._slow:
            return GossipState(None, x.clone())
        return GossipState(torch.zeros_like(x) if self._gain else None, None)

    def prepare(self, state: GossipState, x: Tensor, spare: Tensor) -> Streams:
        if state.drift is not None:
            x.add_(state.drift, alpha=self._repeated() / self.thinning.rounds)
        if state.trail is not None:
            x.lerp_(state.trail, -self._slow / self._horizon())
            state.trail.lerp_(x, 1 / self._horizon())
        return Streams([x])

    def apply(self, state: GossipState, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        if state.drift is not None:
            state.drift.lerp_(moves[0], self._newest_share())
        if state.trail is not None and self._gain:
            state.trail.sub_(moves[0], alpha=self._repeated() / self._slow)
        return moves[0]  # x ← mix(x)

    def apply_and_add(self, state: GossipState, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        if state.drift is None or not library.accepts(x, state.drift, moves[0]):
            return super().apply_and_add(state, x, moves)
        ops.add_and_average(x, state.drift, moves[0], self._newest_share())
        return moves[0]

    def end_round(self) -> None:
        self._built_up += (1 - self._built_up) / self._horizon()

    def restart(self) -> None:
        self._built_up = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"slow/built_up": self._built_up} if self._slow else {}

    def load_state_dict(self, entries: Mapping[str, Any]) -> None:
        self._built_up = entries.get("slow/built_up", 0.0)

    def _newest_share(self) -> float:
        """Of a message's move in the drift."""
        return (1 - _DRIFT_MEMORY) / self._slowdown()

    def _horizon(self) -> float:
        """The rounds that the running means span."""
        return self._slowdown() * self.thinning.rounds / (1 - _DRIFT_MEMORY)

    def _slowdown(self) -> float:
        _, coverage, lag, period = self.thinning
        in_turn = max(1, period / max(SHORT_CYCLE, self.topology.period))  # where neighbours are met one at a time
        return in_turn * coverage**-0.6 * (_LATE_SLOWDOWN if lag > 1 else 1)

    def _repeated(self) -> float:
        """How many times the drift repeats a move of gossip, over all later rounds."""
        _, coverage, lag, _ = self.thinning
        share = _THIN_SHARE * min(1, _SHORT_LAG / lag) if lag > 1 else max(_THIN_SHARE, coverage**0.5)
        return self._gain / (1 - _DRIFT_MEMORY) * share


class DecentralizedSGD(DecentralizedOptimizer):
    """The baseline: ``local_steps`` plain steps, then ``x ← mix(x)``.

    It has no tracker, so on heterogeneous data it settles near the optimum rather than at it.

    Args:
        lr: the step size of SGD.
        gossip: one plain exchange by default.
        inner: in place of ``lr``, a ``TorchSolver``.
        drift_gain: a share κ of gossip's moves is repeated in later rounds, which cancels most of the drift of
            unlike workers, with no message of its own: ``x ← x + w;  d = mix(x) − x;  x ← x + d;  w ← 0.95 w + κ d``.
        slow_momentum: each round repeats this share of a worker's mean move over about the time that gossip takes to
            mix. The workers have most of that move in common, so shorter steps, which keep them closer, go as far.
            The idea is SlowMo's (Wang, Tantia, Ballas and Rabbat, 2020).
        options: see :class:`DecentralizedOptimizer`.

    >>> x = torch.zeros(2, 1, requires_grad=True)
    >>> opt = DecentralizedSGD([x], InProcessBackend(Topology.ring(2)), lr=0.5)
    >>> (x - torch.tensor([[0.0], [4.0]])).square().sum().div(2).backward()
    >>> opt.step()
    >>> x.detach().flatten()
    tensor([1., 1.])

    Reference: Lian et al., 2017.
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
        drift_gain: float = 0.0,
        slow_momentum: float = 0.0,
        **options: Any,
    ) -> None:
        DecentralizedSGDRule.accepted(backend)
        if (lr is None) == (inner is None):
            raise ValueError("give DecentralizedSGD either lr, or inner=TorchSolver(…) with its own step size")
        if local_steps is None:
            raise ValueError("DecentralizedSGD needs local_steps of at least 1")
        solver = inner or TorchSolver(torch.optim.SGD, lr=lr)
        rule = DecentralizedSGDRule(backend, gossip, solver, local_steps, drift_gain, slow_momentum)
        super().__init__(params, rule, **options)
