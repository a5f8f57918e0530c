"""Many workers' copies of one module, for backends that host a block."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchdecopt import checks
from torchdecopt.network.backend import GossipBackend


class WorkerStack(nn.Module):
    """A copy of ``module`` in which every parameter and buffer has a leading worker dimension.

    Call it with one input per worker: a list, or a tensor whose first dimension runs over workers. The
    outputs come back the same way. A worker whose entry in a list is ``None`` is skipped. Back-propagate
    the *sum* of the workers' losses.

    Args:
        module: left unchanged.
        workers: their number, or a backend. For a backend that hosts a single worker without stacking, the
            parameters keep their shapes, so the same loop serves any number of ranks.
        vectorize: run tensor inputs through ``torch.vmap``, which is faster for many small workers but
            does not suit every module. The default is a loop.

    >>> stack = WorkerStack(nn.Linear(3, 2), 4)
    >>> stack(torch.zeros(4, 10, 3)).shape
    torch.Size([4, 10, 2])
    """

    def __init__(self, module: nn.Module, workers: int | GossipBackend, *, vectorize: bool = False) -> None:
        super().__init__()
        backend = workers if isinstance(workers, GossipBackend) else None
        self.workers = len(backend.workers) if backend else checks.count("workers", workers)
        self.stacked, self.vectorize = backend is None or backend.stacked, vectorize
        self.module = copy.deepcopy(module)
        for tensor in self.tensors_by_name().values():
            if nn.parameter.is_lazy(tensor):
                raise ValueError("the module has lazy parameters; run one batch through it before stacking")
            if self.stacked:
                tensor.grad, tensor.data = None, tensor.data.expand(self.workers, *tensor.shape).contiguous()

    def forward(self, *inputs: Tensor | Sequence[Any]) -> Any:
        for batch in inputs:
            if len(batch) != self.workers:
                raise ValueError(f"expected an input for each of {self.workers} workers, got {len(batch)}")
        tensors, dense = self.tensors_by_name(), all(isinstance(batch, Tensor) for batch in inputs)
        if self.vectorize and dense and self.stacked:
            call = torch.vmap(lambda own, *args: functional_call(self.module, own, args), randomness="different")
            return call(tensors, *inputs)
        # One unbind per parameter keeps the backward pass linear in the number of workers.
        rows = {name: t.unbind() for name, t in tensors.items() if self.stacked and isinstance(t, nn.Parameter)}
        outputs: list[Any] = []
        for i, args in enumerate(zip(*inputs, strict=True) if inputs else [()] * self.workers):
            if args and args[0] is None:
                outputs.append(None)
            elif not self.stacked:
                outputs.append(self.module(*args))
            else:
                given = {name: rows[name][i] if name in rows else t.data[i] for name, t in tensors.items()}
                own = dict(given)
                outputs.append(functional_call(self.module, own, args))
                for name in given.keys() - rows.keys():
                    if own[name] is not given[name]:  # the module assigned a new buffer
                        tensors[name].data[i] = own[name].detach()
        return torch.stack(outputs) if dense and isinstance(outputs[0], Tensor) else outputs

    def unstack(self, index: int = 0) -> dict[str, Tensor]:
        """The ``index``-th hosted worker's ``state_dict``, which loads into the original module."""
        state = self.module.state_dict()
        return {name: (value[index] if self.stacked else value).clone() for name, value in state.items()}

    def tensors_by_name(self) -> dict[str, Tensor]:
        """Every parameter and buffer, under its name in the original module."""
        return {**dict(self.module.named_parameters()), **dict(self.module.named_buffers())}
