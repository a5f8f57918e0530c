"""Any first-order ``torch.optim`` optimizer as the inner solver."""

from typing import Any

import torch

from torchdecopt import checks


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
        self.defaults: dict[str, Any] = self.build([{"params": [torch.zeros(1, 1)]}]).defaults

    def build(self, groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
        """A torch optimizer for ``groups``."""
        return self.optimizer_class(groups, **self.kwargs)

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

    def build(self, groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
        """A twin for other tensors. Its class may need any arguments, so it is copied rather than called."""
        twin = object.__new__(type(self.optimizer))
        vars(twin).update({name: value for name, value in vars(self.optimizer).items() if name != "step"})
        torch.optim.Optimizer.__init__(twin, groups, self.optimizer.defaults)
        return twin
