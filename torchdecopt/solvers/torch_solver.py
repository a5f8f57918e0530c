"""Any first-order ``torch.optim`` optimizer as the inner solver."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.layout import Groups, Layout, Slot
from torchdecopt.engine.work import Work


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
        self.steps = None if steps is None else checks.count("the inner solver's steps", steps)
        self.defaults: dict[str, Any] = self.build([torch.zeros(1, 1)]).defaults

    def build(self, params: list[Any]) -> torch.optim.Optimizer:
        """The torch optimizer itself."""
        return self.optimizer_class(params, **self.kwargs)

    def __repr__(self) -> str:
        return f"TorchSolver({self.optimizer_class.__name__})"


class TorchStepper:
    """A ``TorchSolver``'s optimizer, bound to every hosted worker's row of every parameter.

    Separate rows keep workers apart even under optimizers that are not element-wise.
    """

    def __init__(self, solver: TorchSolver, layout: Layout) -> None:
        self._rows = {slot.key: [row.detach() for row in slot.live()] for slot in layout.slots}
        self._owners = sorted({slot.owner for slot in layout.slots})
        self._optimizer = solver.build(
            [
                {"params": [row for slot in layout.slots if slot.owner == owner for row in self._rows[slot.key]]}
                for owner in self._owners
            ]
        )

    def step(self, slots: Sequence[Slot], live: Sequence[Tensor], gradients: Sequence[Tensor], groups: Groups) -> None:
        """Step the ``live`` values of some parameters along ``gradients``, with the options of ``groups``."""
        stepped = []
        for slot, tensor, gradient in zip(slots, live, gradients, strict=True):
            for row, value, slope in zip(self._rows[slot.key], tensor, gradient, strict=True):
                if not row.is_set_to(value):  # the model has moved, or changed its memory format
                    row.data = value
                row.grad = slope if slope.stride() == row.stride() else torch.empty_like(row).copy_(slope)
                stepped.append(row)
        for group, owner in zip(self._optimizer.param_groups, self._owners, strict=True):
            group.update({key: groups[owner][key] for key in self._optimizer.defaults if key in groups[owner]})
        try:
            self._optimizer.step()
        finally:
            for row in stepped:
                row.grad = None
        for slot in slots:
            slot.commit()

    def clear(self) -> None:
        """Forget all momentum and moments."""
        self._optimizer.state.clear()

    def export(self, worker: int) -> dict[str, dict[str, Any]]:
        """A copy of the state of the ``worker``-th hosted worker, by the parameters' keys."""
        state = self._optimizer.state
        return {
            str(key): copy.deepcopy(state[rows[worker]]) for key, rows in self._rows.items() if rows[worker] in state
        }

    def restore(self, worker: int, saved: Mapping[str, Mapping[str, Any]]) -> None:
        """The inverse of :meth:`export`; parameters that are not stepped here are passed over."""
        for key, rows in self._rows.items():
            row = rows[worker]
            self._optimizer.state.pop(row, None)
            for name, value in saved.get(str(key), {}).items():
                if isinstance(value, Tensor) and value.shape == row.shape and name != "step":
                    value = torch.empty_like(row).copy_(value)
                elif isinstance(value, Tensor):
                    value = value.to(row.device if value.ndim else value.device, copy=True)
                self._optimizer.state[row][name] = value


class TorchWork(Work):
    """Work that steps a ``TorchSolver``'s optimizer, and keeps its state from round to round."""

    stepper: TorchStepper

    def __init__(self, solver: TorchSolver) -> None:
        super().__init__(solver.defaults, float(solver.kwargs.get("lr") or 0))
        self.solver, self._workers = solver, range(0)

    def bind(self, layout: Layout) -> None:
        put_back = self.checkpoint()
        self.stepper, self._workers = TorchStepper(self.solver, layout), range(len(layout.backend.workers))
        put_back()

    def checkpoint(self) -> Callable[[], None]:
        kept = [self.export(row) for row in self._workers]

        def put_back() -> None:
            for row, saved in enumerate(kept):
                self.restore(row, saved)

        return put_back

    def export(self, row: int) -> dict[str, Any]:
        return self.stepper.export(row)

    def restore(self, row: int, saved: Mapping[str, Any]) -> None:
        self.stepper.restore(row, saved)
