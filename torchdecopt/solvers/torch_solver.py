"""Any first-order ``torch.optim`` optimizer as the inner solver."""

from typing import Any

import torch

from torchdecopt import checks
from torchdecopt.engine.inner.adapter import OptimizerAdapter
from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.solvers.gradient import GradientDescent


class TorchSolver:
    """Runs ``optimizer_class(…, **kwargs)`` on the corrected gradient. The user's ``.grad`` is not touched.

    Each worker has its own copy of the state (momentum, Adam's moments), which carries over from round to
    round: the correction changes little between rounds, and Adam's moments take longer than a round to
    settle. Parameter groups and LR schedulers override ``kwargs`` as usual.

    Args:
        steps: steps per round when ``step`` is given a full-gradient closure (default 10). With
            ``local_steps``, leave it out.
        reset: clear the state at the start of every round instead.
    """

    def __init__(
        self,
        optimizer_class: type[torch.optim.Optimizer],
        *,
        steps: int | None = None,
        reset: bool = False,
        **kwargs: Any,
    ) -> None:
        if not (isinstance(optimizer_class, type) and issubclass(optimizer_class, torch.optim.Optimizer)):
            raise TypeError(f"TorchSolver takes an optimizer class, such as torch.optim.SGD; got {optimizer_class!r}")
        if issubclass(optimizer_class, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise ValueError(
                f"{optimizer_class.__name__} does not step on one dense gradient; "
                "use a first-order optimizer, or BarzilaiBorwein() with a closure"
            )
        if kwargs.get("maximize") or kwargs.get("differentiable"):
            raise ValueError("TorchSolver cannot maximize or be differentiable; to maximize, negate the loss")
        self.optimizer_class, self.kwargs, self.reset = optimizer_class, kwargs, reset
        self.steps = None if steps is None else checks.count("the inner solver's steps", steps)
        self.defaults = self._defaults()
        self.announced_lr = float(kwargs.get("lr") or 0)
        self.adapter = OptimizerAdapter.of(optimizer_class, self.defaults)

    def build(self, groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
        """A torch optimizer for ``groups``."""
        return self.optimizer_class(groups, **self.kwargs)

    def inner(self) -> InnerOptimizer:
        """What steps it for one method, and keeps its state."""
        return InnerOptimizer(self.build, self.adapter, self.reset)

    def _defaults(self) -> dict[str, Any]:
        return self.build([{"params": [torch.zeros(1, 1)]}]).defaults

    def __repr__(self) -> str:
        return f"TorchSolver({self.optimizer_class.__name__})"


class AdoptedSolver(TorchSolver):
    """An optimizer that the user has built, and whose groups and state stay its own.

    Args:
        alone: whether there is no other worker, so that it must step just as it would without us.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, alone: bool = False) -> None:
        self.optimizer, self.alone = optimizer, alone
        super().__init__(type(optimizer))

    def inner(self) -> InnerOptimizer:
        return InnerOptimizer(self.optimizer, self.adapter, alone=self.alone)

    def _defaults(self) -> dict[str, Any]:
        return self.optimizer.defaults


def for_local_steps(inner: object) -> TorchSolver:
    """The torch optimizer that takes the steps of ``inner``, which must have no step count of its own."""
    if isinstance(inner, TorchSolver) and inner.steps is None:
        return inner
    if type(inner) is GradientDescent and inner.lr is not None and not inner.limits_given:
        return TorchSolver(torch.optim.SGD, lr=inner.lr)
    raise ValueError(
        "local_steps needs an inner solver with a step size and no step count or stopping rule of its own, "
        f"such as inner=TorchSolver(torch.optim.SGD, lr=0.1) (inner=sgd in the app); got {inner!r}"
    )
