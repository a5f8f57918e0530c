"""Any first-order ``torch.optim`` optimizer as the inner solver."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdecopt import _checks


class TorchSolver:
    """Runs ``optimizer_class(…, **kwargs)`` on the corrected gradient. The user's ``.grad`` is not touched.

    Each worker has its own copy of the state (momentum, Adam's moments). The state is never gossiped, and
    carries over from round to round: the correction changes little between rounds, and Adam's moments take
    longer than a round to settle. Parameter groups and LR schedulers override ``kwargs`` as usual.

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
        self.steps = None if steps is None else _checks.count("the inner solver's steps", steps)
        self.defaults: dict[str, Any] = self._build([torch.zeros(1, 1)]).defaults

    def _build(self, params: list[Any]) -> torch.optim.Optimizer:
        return self.optimizer_class(params, **self.kwargs)

    def __repr__(self) -> str:
        return f"TorchSolver({self.optimizer_class.__name__})"


class TorchStepper:
    """A ``TorchSolver``'s optimizer, bound to every hosted worker's row of every parameter.

    Separate rows keep workers apart even under optimizers that are not element-wise.

    Args:
        tensors: ``[workers, *shape]`` for each parameter; stepped in place.
        owners: the index of each parameter's group.
        keys: a name for each parameter in saved state.
    """

    def __init__(
        self, solver: TorchSolver, tensors: Sequence[Tensor], owners: Sequence[int], keys: Sequence[str]
    ) -> None:
        self._rows = {key: [row.detach() for row in tensor] for key, tensor in zip(keys, tensors, strict=True)}
        self._owners = sorted(set(owners))
        members = list(zip(owners, self._rows.values(), strict=True))
        self.optimizer = solver._build(
            [{"params": [row for i, rows in members if i == group for row in rows]} for group in self._owners]
        )

    def step(self, tensors: Sequence[Tensor], gradients: Sequence[Tensor], groups: Sequence[Mapping[str, Any]]) -> None:
        """Step ``tensors`` along ``gradients`` with the options that ``groups`` hold now."""
        for rows, tensor, gradient in zip(self._rows.values(), tensors, gradients, strict=True):
            for row, value, slope in zip(rows, tensor, gradient, strict=True):
                if not row.is_set_to(value):  # the model has moved, or changed its memory format
                    row.grad, row.data = None, value
                row.grad = slope if slope.stride() == row.stride() else torch.empty_like(row).copy_(slope)
        for group, owner in zip(self.optimizer.param_groups, self._owners, strict=True):
            group.update({key: groups[owner][key] for key in self.optimizer.defaults if key in groups[owner]})
        self.optimizer.step()

    def export(self, worker: int) -> dict[str, dict[str, Any]]:
        """A copy of the state of the ``worker``-th hosted worker."""
        state = self.optimizer.state
        return {key: copy.deepcopy(state[rows[worker]]) for key, rows in self._rows.items() if rows[worker] in state}

    def restore(self, worker: int, saved: Mapping[str, Mapping[str, Any]]) -> None:
        """The inverse of :meth:`export`; parameters that are not stepped here are passed over."""
        for key, rows in self._rows.items():
            row = rows[worker]
            self.optimizer.state.pop(row, None)
            for name, value in saved.get(key, {}).items():
                if isinstance(value, Tensor) and value.shape == row.shape and name != "step":
                    value = torch.empty_like(row).copy_(value)
                elif isinstance(value, Tensor):
                    value = value.to(row.device if value.ndim else value.device, copy=True)
                self.optimizer.state[row][name] = value
