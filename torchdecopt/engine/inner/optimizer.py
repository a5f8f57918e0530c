"""Steps a torch optimizer for every hosted worker, on gradients of our choosing, and keeps its state."""

import copy
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdecopt.engine.inner.adapter import OptimizerAdapter
from torchdecopt.engine.params.layout import Groups, Layout, Slot
from torchdecopt.engine.params.pieces import Piece
from torchdecopt.engine.serialization.saved import PerWorker
from torchdecopt.flat import same_strides

# One worker's state, by the parameters' keys as text.
WorkerState = Mapping[str, Mapping[str, Any]]


class InnerOptimizer:
    """A torch optimizer, bound to a layout.

    It steps the parameters themselves where it can. A parameter of a low precision is stood in for by its master
    copy. In a simulation, an optimizer that is not element-wise gets a tensor for each worker's row, which keeps the
    workers apart. For the length of a step, the optimizer's groups then hold those tensors.

    Args:
        source: the user's own optimizer, or a function that builds one for some groups.
        reset: whether its state is cleared at the start of every round.
        alone: whether there is no other worker, so that it must step just as it would without us.

    Attributes:
        adopted: the user's own optimizer, if it is that.
        direct: whether that holds the very tensors that are stepped, and their state.
    """

    _optimizer: Optimizer

    def __init__(
        self,
        source: Optimizer | Callable[[list[dict[str, Any]]], Optimizer],
        adapter: OptimizerAdapter,
        reset: bool = False,
        alone: bool = False,
    ) -> None:
        self._source, self.adapter, self.reset, self.alone = source, adapter, reset, alone
        self.adopted = source if isinstance(source, Optimizer) else None
        self.direct = False
        self._layout: Layout | None = None

    @property
    def separable(self) -> bool:
        """Whether :meth:`step` may be called for a few parameters at a time. Hooks and patches must see whole steps."""
        optimizer, module = self._optimizer, sys.modules[Optimizer.__module__]
        hooks = [optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks]
        hooks += [getattr(module, f"_global_optimizer_{when}_hooks") for when in ("pre", "post")]
        patch = vars(optimizer).get("step")  # a scheduler's is harmless: it only notes that a step was taken
        plain = patch is None or (
            hasattr(patch, "_wrapped_by_lr_sched") and vars(patch).get("__wrapped__") is type(optimizer).step
        )
        return self.adapter.separable and plain and not any(hooks) and not self.alone

    def bind(self, layout: Layout) -> None:
        """Step the parameters of ``layout`` from now on. Their state follows their dtype and device."""
        old, was_direct = self._layout, self.direct
        if old is layout:
            return
        self._stacked, self._workers = layout.backend.stacked, len(layout.backend.workers)
        by_row = self._stacked and not self.adapter.elementwise
        direct = self.adopted is not None and not by_row and not any(slot.mastered for slot in layout.slots)
        states: list[WorkerState] | None = None
        if old is not None and not (was_direct and direct and (old.dtype, old.device) == (layout.dtype, layout.device)):
            states = [self.export(row) for row in range(self._workers)]
        elif self.adopted is not None and not direct and not self._stacked:
            states = [{str(slot.key): self.adopted.state.get(slot.param, {}) for slot in layout.slots}]
        self._layout, self._by_row, self.direct = layout, by_row, direct
        self._tensors = {
            slot.key: [row.detach() for row in slot.stepped.detach()] if by_row else [slot.stepped]
            for slot in layout.slots
        }
        if isinstance(self._source, Optimizer):
            self._optimizer, self._owners, self._own_state = self._source, None, defaultdict[Tensor, Any](dict)
        else:
            self._owners = sorted({slot.owner for slot in layout.slots})
            members = [[t for s in layout.slots if s.owner == k for t in self._tensors[s.key]] for k in self._owners]
            self._optimizer = self._source([{"params": tensors} for tensors in members])
            self._own_state = self._optimizer.state
        if states is not None:
            self.restore(states)

    def step(
        self, slots: Sequence[Slot], gradients: Sequence[Tensor] | None, groups: Groups, whole: bool = True
    ) -> None:
        """Step some parameters, or their master copies, with the options of ``groups``.

        Every ``.grad`` is put back afterwards. Masters are not rounded into their parameters here.

        Args:
            gradients: one for each; or, if the optimizer is ``direct``, ``None`` for their own.
            whole: false if other parameters take their step in another call.
        """
        lent: list[tuple[Tensor, Tensor | None]] = []
        members: dict[int, list[Tensor]] = defaultdict(list)
        try:
            for slot in slots:
                members[slot.owner] += self._current(slot)
            for slot, gradient in () if gradients is None else zip(slots, gradients, strict=True):
                for tensor, own in zip(
                    self._tensors[slot.key], gradient.unbind() if self._by_row else [gradient], strict=True
                ):
                    lent.append((tensor, tensor.grad))
                    fits = own.dtype == tensor.dtype and same_strides(own, tensor)
                    tensor.grad = own if fits else torch.empty_like(tensor).copy_(own)
            with nullcontext() if self.direct and whole else self._holding(members, groups, self._state):
                self._optimizer.step()
        finally:
            for tensor, grad in lent:
                tensor.grad = grad

    def can_step_pieces(self, slot: Slot) -> bool:
        """Whether :meth:`step_piece` equals :meth:`step` for a parameter that has a dense gradient."""
        return self.separable and self.adapter.elementwise and not self._stacked and bool(self.states(slot.key)[0])

    def step_piece(self, slot: Slot, piece: Piece, gradient: Tensor, groups: Groups) -> None:
        """Step one piece of a large parameter, whose whole ``gradient`` is given. Call it for all pieces, in order."""
        (state,), part = self.states(slot.key), piece.of(slot.stepped.detach(), False)
        part.grad, last = piece.of(gradient, False), piece.offset + piece.size == slot.size

        def narrowed(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            # Every piece starts from the same counters, and the last one advances the real ones.
            return piece.of(value, False) if value.shape == slot.shape else value if last else value.clone()

        own = {name: narrowed(value) for name, value in state.items()}
        with self._holding({slot.owner: [part]}, groups, defaultdict(dict, {part: own})):
            self._optimizer.step()

    def begin_round(self) -> None:
        """Forget all momentum and moments, if the optimizer is to be ``reset``."""
        if self.reset:
            self._state.clear()

    def states(self, key: int) -> list[dict[str, Any]]:
        """The live state of a parameter: one for all hosted workers, or one for each."""
        return [self._state.get(tensor, {}) for tensor in self._tensors[key]]

    def state_dict(self) -> dict[str, Any]:
        """Each worker's state, on the CPU."""
        return {"inner": PerWorker(self.export(row, "cpu") for row in range(self._workers))}

    def export(self, row: int, device: str | None = None) -> dict[str, dict[str, Any]]:
        """A copy of one hosted worker's state."""
        shared = self._stacked and not self._by_row

        def own(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return copy.deepcopy(value)
            return (value[row] if shared and value.ndim else value).to(device or value.device, copy=True)

        states = {str(key): self.states(key)[row if self._by_row else 0] for key in self._tensors}
        return {key: {name: own(value) for name, value in state.items()} for key, state in states.items() if state}

    def restore(self, saved: Sequence[WorkerState]) -> None:
        """The inverse of :meth:`export`, for all the hosted workers. Parameters not stepped here are passed over."""
        assert self._layout is not None
        counters = self.adapter.counters
        on_device = {owner for owner, group in self._groups() if group.get("fused") or group.get("capturable")}
        for slot in self._layout.slots:
            states = [own.get(str(slot.key), {}) for own in saved]
            if self._stacked and not self._by_row:
                states = [_stacked(states, slot.shape, counters)]
            for tensor, state in zip(self._current(slot), states, strict=True):
                self._state.pop(tensor, None)
                for name, value in state.items():
                    if isinstance(value, Tensor) and name in counters:
                        value = value.to(tensor.device if slot.owner in on_device else "cpu", copy=True)
                    elif isinstance(value, Tensor) and value.shape == tensor.shape:
                        value = torch.empty_like(tensor, requires_grad=False).copy_(value)
                    elif isinstance(value, Tensor):
                        value = value.to(tensor.device, copy=True)
                    self._state[tensor][name] = value

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that puts the state back."""
        kept = [self.export(row) for row in range(self._workers)]
        return lambda: self.restore(kept)

    def without_momentum(self, exported: WorkerState) -> dict[str, dict[str, Any]]:
        """A worker's state as another takes it over: without the momentum, which follows the first one's loss."""
        momenta = self.adapter.momenta
        return {
            key: {name: 0 * value if name in momenta and value is not None else value for name, value in state.items()}
            for key, state in exported.items()
        }

    @contextmanager
    def lengthened(self, factor: float, groups: Sequence[Any]) -> Iterator[None]:
        """Within the block, the groups' steps are ``factor`` times as long, and their weight decay is as before."""
        changed = groups if factor != 1 else ()
        kept = [(group, {name: group[name] for name in ("lr", "weight_decay") if group.get(name)}) for group in changed]
        for group, own in kept:
            if "lr" in own:
                group["lr"] = own["lr"] * factor
                if "weight_decay" in own and self.adapter.decouples_weight_decay(group):
                    group["weight_decay"] = own["weight_decay"] / factor
        try:
            yield
        finally:
            for group, own in kept:
                group.update(own)

    @property
    def _state(self) -> defaultdict[Tensor, Any]:
        return self._optimizer.state if self.direct else self._own_state

    def _groups(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """The optimizer's groups, each with the index of the run's group that it stands for."""
        groups = self._optimizer.param_groups
        return zip(range(len(groups)) if self._owners is None else self._owners, groups, strict=True)

    def _current(self, slot: Slot) -> list[Tensor]:
        """The tensors that are stepped for ``slot``. Rows follow a parameter that has got new memory."""
        tensors = self._tensors[slot.key]
        for tensor, row in zip(tensors, slot.stepped.detach() if self._by_row else (), strict=False):
            if (tensor.data_ptr(), tensor.stride()) != (row.data_ptr(), row.stride()):
                tensor.data = row
        return tensors

    @contextmanager
    def _holding(self, members: Mapping[int, list[Tensor]], groups: Groups, own_state: Any) -> Iterator[None]:
        """Within the block, the optimizer has just these ``members``, their groups, and ``own_state``."""
        optimizer, state = self._optimizer, self._optimizer.state
        all_groups, own = (
            optimizer.param_groups,
            [(k, group, group["params"]) for k, group in self._groups() if k in members],
        )
        for owner, group, _ in own:
            if self.adopted is None:
                group.update({name: groups[owner][name] for name in optimizer.defaults if name in groups[owner]})
            group["params"] = members[owner]
        optimizer.state, optimizer.param_groups = own_state, [group for _, group, _ in own]
        try:
            yield
        finally:
            optimizer.state, optimizer.param_groups = state, all_groups
            for _, group, params in own:
                group["params"] = params


def _stacked(states: Sequence[Mapping[str, Any]], shape: tuple[int, ...], counters: Sequence[str]) -> dict[str, Any]:
    """The workers' element-wise states as one. Counters are those of the first worker that has any."""
    some = next((state for state in states if state), {})
    return {
        name: torch.stack([state.get(name, torch.zeros_like(value)) for state in states])
        if isinstance(value, Tensor) and value.shape == shape and name not in counters
        else value
        for name, value in some.items()
    }
