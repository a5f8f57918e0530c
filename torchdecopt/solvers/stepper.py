"""Steps a torch optimizer for every hosted worker, and keeps its state."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim

from torchdecopt.engine.local_solver import LocalSolver
from torchdecopt.engine.params.layout import Groups, Layout, Slot
from torchdecopt.solvers.torch_solver import AdoptedSolver, TorchSolver

# These treat each entry by itself, so one tensor can hold all the hosted workers.
_ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta),
)
_COUNTERS = ("step", "mu_product")  # on the CPU, unless the optimizer is fused or capturable


class TorchStepper:
    """A ``TorchSolver``'s optimizer, bound to a layout.

    An optimizer that is not element-wise gets a tensor for each worker's row, which keeps the workers apart.

    Attributes:
        direct: whether it is the user's own optimizer, on the parameters themselves. Rows and master copies
            need a twin of it, which then holds the state.
    """

    def __init__(self, solver: TorchSolver, layout: Layout) -> None:
        self._stacked = layout.backend.stacked
        self._by_row = self._stacked and solver.optimizer_class not in _ELEMENTWISE
        self._owners = sorted({slot.owner for slot in layout.slots})
        live = [slot.live() for slot in layout.slots]
        self._adopted = solver.optimizer if isinstance(solver, AdoptedSolver) else None
        unmastered = all(tensor is slot.param for tensor, slot in zip(live, layout.slots, strict=True))
        self.direct = self._adopted is not None and unmastered and not self._by_row
        self._tensors = {
            slot.key: [tensor] if self.direct else [part.detach() for part in self._parts(tensor.detach())]
            for slot, tensor in zip(layout.slots, live, strict=True)
        }
        if self._adopted is not None and self.direct:
            self._optimizer = self._adopted
        else:
            members = [[t for s in layout.slots if s.owner == k for t in self._tensors[s.key]] for k in self._owners]
            self._optimizer = solver.build([{"params": tensors} for tensors in members])

    def step(self, slots: Sequence[Slot], live: Sequence[Tensor], gradients: Sequence[Tensor], groups: Groups) -> None:
        """Step the ``live`` values of some parameters along ``gradients``, with the options of ``groups``."""
        lent = []
        for slot, whole, gradient in zip(slots, live, gradients, strict=True):
            for tensor, value, slope in zip(
                self._tensors[slot.key], self._parts(whole), self._parts(gradient), strict=True
            ):
                if (tensor.data_ptr(), tensor.stride()) != (value.data_ptr(), value.stride()):
                    tensor.data = value.detach()  # the model has changed its memory format
                lent.append((tensor, tensor.grad))
                tensor.grad = slope if _strides(slope) == _strides(tensor) else torch.empty_like(tensor).copy_(slope)
        if not self.direct:
            for group, owner in zip(self._optimizer.param_groups, self._owners, strict=True):
                group.update({key: groups[owner][key] for key in self._optimizer.defaults if key in groups[owner]})
            if self._adopted is not None:  # or a scheduler on it would warn that it has not stepped
                vars(self._adopted)["_opt_called"] = True
        try:
            self._optimizer.step()
        finally:
            for tensor, grad in lent:
                tensor.grad = grad
        for slot in slots:
            slot.commit()

    def clear(self) -> None:
        """Forget all momentum and moments."""
        self._optimizer.state.clear()

    def states(self, key: int) -> list[dict[str, Any]]:
        """The live state of each of a parameter's tensors."""
        return [self._optimizer.state.get(tensor, {}) for tensor in self._tensors[key]]

    def export(self, row: int) -> dict[str, dict[str, Any]]:
        """A copy of one hosted worker's state, by the parameters' keys."""
        states = {str(key): self.states(key)[row if self._by_row else 0] for key in self._tensors}
        return {key: self._row_of(state, row) for key, state in states.items() if state}

    def _row_of(self, state: Mapping[str, Any], row: int) -> dict[str, Any]:
        """A copy of a worker's part of a tensor's state."""
        rows = self._stacked and not self._by_row
        return {
            name: (value[row] if rows and value.ndim else value).clone()
            if torch.is_tensor(value)
            else copy.deepcopy(value)
            for name, value in state.items()
        }

    def restore(self, saved: Sequence[Mapping[str, Mapping[str, Any]]]) -> None:
        """The inverse of :meth:`export`, for all the hosted workers. Parameters not stepped here are passed over."""
        fused = (group for group in self._optimizer.param_groups if group.get("fused") or group.get("capturable"))
        on_device = {id(p) for group in fused for p in group["params"]}
        for key, tensors in self._tensors.items():
            states = [own.get(str(key), {}) for own in saved]
            if self._stacked and not self._by_row:
                states = [_stacked(states, tensors[0].shape[1:])]
            for tensor, state in zip(tensors, states, strict=True):
                self._optimizer.state.pop(tensor, None)
                counters = tensor.device if id(tensor) in on_device else "cpu"
                for name, value in state.items():
                    if isinstance(value, Tensor) and value.shape == tensor.shape and name not in _COUNTERS:
                        value = torch.empty_like(tensor, requires_grad=False).copy_(value)
                    elif isinstance(value, Tensor):
                        value = value.to(counters if name in _COUNTERS else tensor.device, copy=True)
                    self._optimizer.state[tensor][name] = value

    def _parts(self, tensor: Tensor) -> Sequence[Tensor]:
        return tensor.unbind() if self._by_row else (tensor,)


class TorchLocalSolver(LocalSolver):
    """Work that steps a ``TorchSolver``'s optimizer, and keeps its state from round to round."""

    stepper: TorchStepper

    def __init__(self, solver: TorchSolver) -> None:
        super().__init__(solver.defaults, float(solver.kwargs.get("lr") or 0))
        self.solver, self._workers, self._dtype = solver, range(0), torch.float32
        if isinstance(solver, AdoptedSolver):
            self.adopted, self.alone = solver.optimizer, solver.alone

    def bind(self, layout: Layout) -> None:
        old, rows = self.stepper if self._workers else None, range(len(layout.backend.workers))
        with torch.no_grad():
            self.stepper, self._workers = TorchStepper(self.solver, layout), rows
        if old is not None and not (old.direct and self.stepper.direct and self._dtype == layout.dtype):
            self.restore([old.export(row) for row in rows])
        elif self.adopted is not None and not self.stepper.direct and not layout.backend.stacked:
            states = {str(slot.key): self.adopted.state.get(slot.param, {}) for slot in layout.slots}
            self.restore([states])  # the twin goes on from what the user's optimizer has
        self._dtype = layout.dtype

    def checkpoint(self) -> Callable[[], None]:
        kept = [self.export(row) for row in self._workers]
        return lambda: self.restore(kept)

    def export(self, row: int) -> dict[str, Any]:
        return self.stepper.export(row)

    def restore(self, saved: Sequence[Mapping[str, Any]]) -> None:
        self.stepper.restore(saved)


def _strides(tensor: Tensor) -> list[int]:
    return [stride for stride, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1]


def _stacked(states: Sequence[Mapping[str, Any]], shape: torch.Size) -> dict[str, Any]:
    """Element-wise states as one. Counters are those of the first worker that has any."""
    some = next((state for state in states if state), {})
    return {
        name: torch.stack([state.get(name, torch.zeros_like(value)) for state in states])
        if isinstance(value, Tensor) and value.shape == shape and name not in _COUNTERS
        else value
        for name, value in some.items()
    }
