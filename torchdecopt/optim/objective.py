"""A user's closure, seen as the gradient of each worker's loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdecopt.optim.layout import Buffers, Groups, Layout


class Objective:
    """Evaluates gradients during one round, and counts them.

    Only the round's first call may update the module's buffers, and its loss is the one returned.

    Attributes:
        pending: during a call, the positions of the hosted workers whose gradient is needed.
    """

    def __init__(
        self, closure: Callable[..., Any], layout: Layout, groups: Groups, buffers: Buffers, counts: Tensor
    ) -> None:
        self._closure, self._layout, self._buffers, self._counts = closure, layout, buffers, counts
        self._decay = layout.option(groups, "weight_decay")
        self._called = False
        self.loss: Any = None
        self.pending = list(range(len(counts)))

    def gradient(self, x: Tensor, active: Tensor | None = None, *args: Tensor, cost: Tensor | float = 1.0) -> Tensor:
        """The gradient at ``x``, weight decay included. ``args`` go to the closure."""
        layout = self._layout
        layout.write(x)
        needed = torch.ones(len(x), dtype=torch.bool) if active is None else active.flatten().cpu()
        self.pending = needed.nonzero().flatten().tolist()
        for p in layout.params:
            p.grad = None  # a closure that does not clear gradients must not add up its repeats
        kept = [(buffer, buffer.clone()) for buffer in self._buffers.tensors()] if self._called else []
        torch.clear_autocast_cache()  # it holds casts of the parameters as they were
        try:
            with torch.enable_grad():
                loss = self._closure(*args)
        finally:
            for buffer, value in kept:
                buffer.copy_(value)
        if not self._called:
            self.loss, self._called = loss, True
        self._counts += needed * torch.as_tensor(cost, dtype=torch.float64)
        grads = layout.grads()
        if all(grad is None for grad in grads):
            raise RuntimeError(
                "the closure left no gradient on the optimizer's parameters: it must call loss.backward(), "
                "and the model must still hold the parameters that the optimizer was built with"
            )
        result = torch.empty_like(x)
        for view, grad in zip(layout.views(result), grads, strict=True):
            view.zero_() if grad is None else view.copy_(grad)
        return result + self._decay * x if isinstance(self._decay, Tensor) or self._decay else result
