"""Translates between a model's tensors and the ``[workers, d]`` rows that methods work on.

Values are copied, never re-pointed into a flat buffer, so the model may change its memory format freely.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdecopt.network.backend import GossipBackend
from torchdecopt.prox import Prox, _as_prox

Groups = Sequence[Mapping[str, Any]]


def by_worker(tensor: Tensor, backend: GossipBackend) -> Tensor:
    """A view of ``tensor``, outside autograd, with a leading worker dimension."""
    return tensor.detach() if backend.stacked else tensor.detach()[None]


def require_rows(tensors: Sequence[Tensor], backend: GossipBackend) -> None:
    """Refuse tensors that lack the worker dimension that this backend needs."""
    for tensor in tensors:
        if backend.stacked and tensor.shape[:1] != (len(backend.workers),):
            raise ValueError(
                f"this backend hosts {len(backend.workers)} workers, so each parameter and buffer needs a "
                f"leading dimension of that size, but one has shape {tuple(tensor.shape)}; wrap the model "
                "in torchdecopt.WorkerStack, or give the topology one worker per rank"
            )


def unique_parameters(groups: Groups) -> list[tuple[int, Tensor]]:
    """``(group index, parameter)``, with tied parameters listed once."""
    return list({id(p): (i, p) for i, group in enumerate(groups) for p in group["params"]}.values())


class Layout:
    """The trainable parameters, end to end.

    Rows are float64 if any parameter is, and float32 otherwise. Parameters of another dtype have a master
    copy in that precision, which keeps what rounding would lose.
    """

    def __init__(self, groups: Groups, backend: GossipBackend) -> None:
        self.backend = backend
        self._traits = self._describe(groups)
        everything = unique_parameters(groups)
        require_rows([p for _, p in everything], backend)
        trainable = [(str(k), i, p) for k, (i, p) in enumerate(everything) if p.requires_grad and p.numel()]
        if not trainable:
            raise ValueError("no parameter requires a gradient; unfreeze some, or call requires_grad_()")
        self.keys, self.owners, self.params = map(list, zip(*trainable, strict=True))
        if len({p.device for p in self.params}) > 1 or any(p.is_complex() for p in self.params):
            raise ValueError("the parameters must be real and on one device; move them, or use view_as_real")
        self.shapes = [tuple(by_worker(p, backend).shape[1:]) for p in self.params]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.dtype = torch.float64 if any(p.dtype == torch.float64 for p in self.params) else torch.float32
        self.eps = max(torch.finfo(p.dtype).eps for p in self.params)
        self._masters = {
            k: by_worker(p, backend).to(self.dtype) for k, p in enumerate(self.params) if p.dtype != self.dtype
        }

    def matches(self, groups: Groups) -> bool:
        """Whether nothing was added, frozen, unfrozen, cast or moved since this layout was made."""
        return self._traits == self._describe(groups)

    def zeros(self, width: int | None = None) -> Tensor:
        """A row of zeros per hosted worker, as wide as the model unless ``width`` is given."""
        size = (len(self.backend.workers), sum(self.sizes) if width is None else width)
        return self.params[0].new_zeros(size, dtype=self.dtype)

    def views(self, rows: Tensor) -> list[Tensor]:
        """``rows`` cut into one ``[workers, *shape]`` view per parameter."""
        pieces = rows.split(self.sizes, 1)
        return [piece.view(len(rows), *shape) for piece, shape in zip(pieces, self.shapes, strict=True)]

    def live(self) -> list[Tensor]:
        """The parameters themselves, or their masters, to be changed in place before :meth:`commit`."""
        tensors = [by_worker(p, self.backend) for p in self.params]
        for k, master in self._masters.items():
            # An entry that no longer rounds to the parameter was set by the user.
            torch.where(master.to(tensors[k].dtype) == tensors[k], master, tensors[k], out=master)
            tensors[k] = master
        return tensors

    def commit(self) -> None:
        """Round the masters into their parameters."""
        for k, master in self._masters.items():
            by_worker(self.params[k], self.backend).copy_(master)

    def read(self) -> Tensor:
        """A copy of the parameters."""
        return torch.cat([tensor.reshape(len(tensor), -1) for tensor in self.live()], 1)

    def write(self, rows: Tensor) -> None:
        """Set the parameters."""
        for k, (p, view) in enumerate(zip(self.params, self.views(rows), strict=True)):
            self._masters.get(k, by_worker(p, self.backend)).copy_(view)
        self.commit()

    def grads(self) -> list[Tensor | None]:
        """Each parameter's ``.grad``, dense and with a worker dimension."""
        return [None if p.grad is None else by_worker(p.grad.to_dense(), self.backend) for p in self.params]

    def option(self, groups: Groups, name: str) -> Tensor | float:
        """A numeric group option: a float if all groups agree, and otherwise a ``[1, d]`` row."""
        values = [float(groups[owner].get(name) or 0) for owner in self.owners]
        if len(set(values)) == 1:
            return values[0]
        row = self.params[0].new_tensor(values, dtype=self.dtype)
        return row.repeat_interleave(torch.tensor(self.sizes, device=row.device))[None]

    def prox(self, groups: Groups, x: Tensor, step: Tensor | float) -> Tensor:
        """Apply each group's prox. ``step`` may vary by worker and by group."""
        steps = torch.as_tensor(step, dtype=x.dtype, device=x.device).expand_as(x)
        result = x.clone()
        for prox, columns, shapes in self._regularised(groups):
            result[:, columns] = prox.apply(x[:, columns], steps[:, columns][:, :1], shapes)
        return result

    def penalty(self, groups: Groups, x: Tensor) -> Tensor:
        """The value of the groups' regularisers at each row."""
        values = (prox.value(x[:, columns], shapes) for prox, columns, shapes in self._regularised(groups))
        return sum(values, x.new_zeros(len(x)))

    def _regularised(self, groups: Groups) -> Iterator[tuple[Prox, slice, list[tuple[int, ...]]]]:
        start = 0
        for index, group in enumerate(groups):
            shapes = [shape for shape, owner in zip(self.shapes, self.owners, strict=True) if owner == index]
            stop = start + sum(map(math.prod, shapes))
            if shapes and (prox := _as_prox(group.get("prox"))) is not None:
                yield prox, slice(start, stop), shapes
            start = stop

    @staticmethod
    def _describe(groups: Groups) -> list[tuple[object, ...]]:
        return [(p.requires_grad, p.dtype, p.device, p.shape) for group in groups for p in group["params"]]


class Buffers:
    """The buffers of a module's ``state_dict``, looked up afresh because ``Module.to`` replaces them."""

    def __init__(self, module: nn.Module | None, backend: GossipBackend, gossiped: bool) -> None:
        self.module, self._backend, self._gossiped = module, backend, gossiped

    def tensors(self) -> list[Tensor]:
        """All of them, integer counters included."""
        found = {
            id(buffer): buffer
            for part in (self.module.modules() if self.module is not None else ())
            for name, buffer in part.named_buffers(recurse=False)
            if name not in part._non_persistent_buffers_set
        }
        return list(found.values())

    def require_holding(self, params: Sequence[Tensor]) -> None:
        """Explain a step without gradients if the module has swapped ``params`` for others."""
        if self.module is None or any(p.grad is not None for p in params):
            return
        if not {id(p) for p in params} & {id(p) for p in self.module.parameters()}:
            raise RuntimeError(
                "the module no longer holds this optimizer's parameters, as after "
                "load_state_dict(assign=True); build the optimizer after replacing them"
            )

    def shared(self) -> list[Tensor]:
        """Those that are gossiped."""
        return [b for b in self.tensors() if self._gossiped and b.is_floating_point() and b.numel()]

    def read(self, like: Tensor) -> Tensor | None:
        """The gossiped buffers as rows, if there are any."""
        rows = [by_worker(b, self._backend).reshape(len(like), -1).to(like) for b in self.shared()]
        return torch.cat(rows, 1) if rows else None

    def write(self, rows: Tensor) -> None:
        """The inverse of :meth:`read`."""
        targets = [by_worker(b, self._backend) for b in self.shared()]
        for target, piece in zip(targets, rows.split([t[0].numel() for t in targets], 1), strict=True):
            target.copy_(piece.reshape(target.shape))
