"""DCatalyst."""

from collections.abc import Callable
from typing import Any

import torch

from torchdecopt import _checks
from torchdecopt.optim.base import DecentralizedOptimizer
from torchdecopt.optim.outer_loop import OuterLoop

_SCALER_ATTRIBUTES = ("grad_scale", "found_inf")


class DCatalyst(torch.optim.Optimizer):
    """Accelerates any linearly convergent method. Over SONATA it is Accelerated SONATA.

    From ``z = x``, it runs ``inner_rounds`` rounds of the base on ``f_i(x) + δ/2 ‖x − z‖²``, keeping all the
    base's state, and then sets ``z ← x + α (1 − α) / (α² + α⁺) · (x − x_previous)``. With ``mu > 0``,
    ``α⁺ = α = √(μ / (μ + δ))``; otherwise ``α⁺² = (1 − α⁺) α²``. One ``step`` is one step of the base, and
    the base's counters, ``join`` and ``mean_model`` are available here.

    Args:
        base_optimizer: any method without momentum of its own, not yet stepped.
        delta: the proximal weight; by default the base names it.
        mu: the strong convexity that the objective already has. If it is omitted, the momentum restarts
            adaptively; 0 selects the convex form.
        inner_rounds: by default the base names it; with ``mu=0`` and a ``delta``, ``max(1, ⌈log(k + 1)⌉)`` in
            outer loop k. If ``delta`` is omitted too, each inner loop starts from ``z`` rather than ``x``.
        max_momentum: caps the extrapolation; 0.5 by default with ``local_steps``, against the noise.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = DCatalyst(SONATA([x], InProcessBackend(Topology.ring(3))), mu=1.0)
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])

    Reference: Cao, Chen and Scutari, DCatalyst: A unified accelerated framework for decentralized optimization.
    """

    _step_supports_amp_scaling = True

    def __init__(
        self,
        base_optimizer: DecentralizedOptimizer,
        delta: float | None = None,
        mu: float | None = None,
        inner_rounds: int | None = None,
        *,
        max_momentum: float | None = None,
    ) -> None:
        base = base_optimizer
        if not isinstance(base, DecentralizedOptimizer) or base._outer is not None:
            raise TypeError(f"DCatalyst wraps a torchdecopt method, once; got {type(base).__name__} or its wrapper")
        if base._has_momentum:
            raise ValueError(f"{type(base).__name__} is accelerated already; use it alone, or wrap SONATA")
        if base.worker_grad_evals.any():
            raise ValueError("the base has already stepped; wrap a new one, then call load_state_dict")
        noisy = base.local_steps is not None
        if not noisy and delta is None and base._pace()[0] is None:
            raise ValueError("a base with lam=0 has no scale from which to choose delta; give delta")
        if noisy and mu and delta is None and not base._pace()[0]:
            raise ValueError("with local_steps and the default lam, mu needs a delta to act on; give both or neither")
        if max_momentum is None:
            max_momentum = 0.5 if noisy else 1.0
        outer = OuterLoop(
            _checks.optional("delta", delta, zero=True),
            _checks.optional("mu", mu, zero=True),
            None if inner_rounds is None else _checks.count("inner_rounds", inner_rounds),
            _checks.number("max_momentum", max_momentum, zero=True, most=1),
            noisy,
        )
        super().__init__([{"params": base._layout.params}], {})
        self.base, self.defaults, self.param_groups = base, base.defaults, base.param_groups
        base._outer = outer
        base._rebuild()

    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """One step of the base."""
        lent = {name: vars(self)[name] for name in _SCALER_ATTRIBUTES if name in vars(self)}
        vars(self.base).update(lent)
        try:
            return self.base.step(closure)
        finally:
            for name in lent:
                delattr(self.base, name)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if "base" in vars(self):
            self.base.add_param_group(param_group)
        else:
            super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The state of the base and of the outer loop."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        state = self.base.state_dict()
        for after in self._optimizer_state_dict_post_hooks.values():
            state = after(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, state_dict) or state_dict
        self.base.load_state_dict(state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "base" not in vars(self):
            raise AttributeError(f"DCatalyst has no attribute {name!r}")
        return getattr(self.base, name)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "step"}


AnyOptimizer = DecentralizedOptimizer | DCatalyst


def unwrap(optimizer: object) -> DecentralizedOptimizer:
    """The method itself, with or without a wrapper around it."""
    method = optimizer.base if isinstance(optimizer, DCatalyst) else optimizer
    if not isinstance(method, DecentralizedOptimizer):
        raise TypeError(f"expected a torchdecopt optimizer, got {type(optimizer).__name__}")
    return method
