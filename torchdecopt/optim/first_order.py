"""What the methods that take one gradient step a round share: their step size."""

from typing import Any, ClassVar

from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, cheapest, settling_rounds
from torchdecopt.optim.base import DecentralizedOptimizer, Params
from torchdecopt.optim.outer_loop import stretched
from torchdecopt.optim.proximal import check_gossip
from torchdecopt.optim.step_size import POWER_ITERATIONS, Smoothness
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.curvature import smoothness


class FirstOrderMethod(DecentralizedOptimizer):
    """A method whose ``lr`` is the groups', or else ``_step_share / L`` for an estimated smoothness L."""

    _saved: ClassVar[tuple[str, ...]] = ("_smoothness", "_started")
    _step_share = 1.0
    _gossip: Gossip | None = None

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lr: float | None,
        prox: ProxLike | None,
        settings: dict[str, Any],
        /,
        **options: Any,
    ) -> None:
        if options.pop("local_steps", None) is not None:
            raise ValueError(f"{type(self).__name__} has no local_steps style; use SPDO, SONATA or GradientTracking")
        defaults = {"prox": prox} if lr is None else {"prox": prox, "lr": _checks.number("lr", lr)}
        settings = {"lr": None if lr is None else "given", **settings}
        super().__init__(params, backend, defaults, settings, **options)

    def _choose_gossip(self, backend: GossipBackend, gossip: Gossip | None, contraction: float) -> Gossip:
        self._require(backend)
        check_gossip(gossip, backend)
        return gossip or cheapest(backend.topology, contraction)

    def _reset(self) -> None:
        layout = self._layout
        self._started = False
        self._smoothness = None if "lr" in self.defaults else Smoothness(self._channel, layout.zeros(), layout.eps)

    def _estimate(self, x: Tensor) -> Tensor:
        """``∇f_i(x)`` with a wrapper's term, keeping the smoothness up to date on the way."""
        raw = self._gradient(x)
        if self._smoothness is not None and self._smoothness.value:
            self._smoothness.observe(x, raw)
        elif self._smoothness is not None:
            self._before_sending(raw)
            self._smoothness.start(smoothness(self._gradient, x, raw, self._layout.eps, POWER_ITERATIONS), x, raw)
        return self._shifted(raw, x)

    def _lr(self) -> Tensor | float:
        if self._smoothness is None:
            return self._layout.option(self.param_groups, "lr")
        return self._step_share / (self._smoothness.value + self._shift)

    def _tuning(self) -> dict[str, float | None]:
        values: dict[str, float | None] = {"gossip_steps": self._gossip.steps if self._gossip else None}
        if self._smoothness is None:
            return {"lr": float(self.param_groups[0]["lr"]), **values}
        return {"lr": float(self._lr()) if self._smoothness.value else None, **values}

    def _pace(self) -> tuple[float | None, int]:
        if self._smoothness is None:  # a given step has little room for more curvature
            advice = 0.3 / max(float(self.param_groups[0]["lr"]), 1e-30), 3
        else:
            advice = self._smoothness.value, round(1 / self._step_share)
        return stretched(advice, settling_rounds(self.backend.topology, self._gossip)) if self._gossip else advice
