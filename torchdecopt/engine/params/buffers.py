"""A module's buffers: which are gossiped, and how they are put back."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdecopt.engine.params.constrained import has_no_mean, is_mask, mend, per_row
from torchdecopt.engine.params.layout import by_worker
from torchdecopt.engine.serialization.saved import Saved
from torchdecopt.flat import Flat, copy_all
from torchdecopt.network.backend import GossipBackend

_NORMS = nn.modules.batchnorm._NormBase


class _Place(NamedTuple):
    name: str
    owner: nn.Module
    attribute: str
    tensor: Tensor | None  # None until the buffer has a value
    persistent: bool

    @property
    def is_statistic(self) -> bool:
        """Whether it is a running statistic of one of torch's normalisation layers."""
        return isinstance(self.owner, _NORMS) and self.attribute.startswith("running_")


class Buffers:
    """Looks the buffers up afresh at each use, because modules replace them and ``Module.to`` does too."""

    _unchanging = False  # within looked_up_once
    _found: list[tuple[_Place, Tensor]] | None = None

    def __init__(self, module: nn.Module | None, backend: GossipBackend, gossiped: bool) -> None:
        self.module, self.gossiped, self._backend = module, gossiped, backend
        self._staging: tuple[object, Tensor, list[Tensor]] | None = None
        self._aliases: tuple[object, list[Tensor]] = None, []  # of the gossiped buffers, outside autograd

    @contextmanager
    def looked_up_once(self) -> Iterator[None]:
        """For a block in which the module does not run, so that no buffer is replaced."""
        self._unchanging = True
        try:
            yield
        finally:
            self._unchanging, self._found = False, None

    def everything(self) -> dict[str, Tensor]:
        """All that have a value, by name, non-persistent ones included."""
        return {place.name: place.tensor for place in self._places() if place.tensor is not None}

    def saved(self) -> dict[str, Tensor]:
        """Those of the module's ``state_dict``."""
        return {place.name: place.tensor for place in self._places() if place.tensor is not None and place.persistent}

    def shared(self) -> dict[str, Tensor]:
        """Those that are gossiped."""
        return {place.name: buffer for place, buffer in self._gossiped()}

    def statistics(self) -> set[str]:
        """The names of the running statistics of torch's normalisation layers, which always have a meaningful mean."""
        return {place.name for place in self._places() if place.is_statistic}

    def common(self, saved_only: bool = False) -> dict[str, Tensor]:
        """Collective: those that all ranks have in one shape, with the gossiped ones first. Local ones are left out."""
        backend, shared = self._backend, self.shared()
        own = self.saved() if saved_only else self.everything()
        others = {
            f"{name} {b.shape[backend.stacked :]} {b.dtype}": name
            for name, b in own.items()
            if self.gossiped and name not in shared and b.layout == torch.strided and self._has_rows(b)
        }
        keys = set(others).intersection(*backend.gather(list(others)))
        return shared | {others[key]: own[others[key]] for key in sorted(keys)}

    def masks(self) -> dict[str, Tensor]:
        """The rows of the saved buffers that are masks on any hosted worker."""
        found = {
            at.name: by_worker(at.tensor, self._backend)
            for at in self._places()
            if self.gossiped and at.persistent and at.tensor is not None and not isinstance(at.owner, _NORMS)
            if at.tensor.layout == torch.strided and self._has_rows(at.tensor)
        }
        return {name: rows for name, rows in found.items() if rows[0].numel() > 1 and is_mask(name, rows).any()}

    def read(self, like: Tensor) -> Tensor | None:
        """The gossiped buffers as rows, if there are any."""
        if not (buffers := list(self.shared().values())):
            return None
        rows, views = self._staged(buffers, like)
        with torch.no_grad():
            copy_all(views, buffers)
        return rows.clone()

    def write(self, rows: Tensor) -> None:
        """The inverse of :meth:`read`, except that masks stay as they are, and unit vectors stay unit vectors.

        Entries that are unchanged keep any digits that the rows lack. Autograd does not hear of the change, so a
        backward pass that is still to come, as in a GAN, goes through.
        """
        shared = self._gossiped()
        if self._aliases[0] != (memory := [(b.data_ptr(), b.shape, b.stride(), b.dtype) for _, b in shared]):
            self._aliases = memory, [b.data for _, b in shared]
        buffers = self._aliases[1]
        staging, views = self._staged(buffers, rows)
        staging.copy_(rows)
        for (place, _), b, view in zip(shared, buffers, views, strict=True):
            if not place.is_statistic:
                own, new = (by_worker(tensor, self._backend) for tensor in (b, view))
                kept = per_row(has_no_mean(place.name, own), new).to(new.device)
                mend(own := own.to(new.device), new)
                torch.where(kept, own.to(new), new, out=new)
        values = [
            torch.where(b.to(view) == view, b.to(view.device), view) if b.itemsize > view.itemsize else view
            for b, view in zip(buffers, views, strict=True)
        ]
        with torch.no_grad():
            copy_all(buffers, values)

    def first_fault(self) -> tuple[int, str] | None:
        """The row and the name of a gossiped buffer with a NaN, or of a statistic with an Inf.

        Any other may hold an Inf, as an attention mask does, or a quantisation observer's range before its first batch.
        """
        if not (shared := self._gossiped()):
            return None
        # A mask brings every round here, so all buffers are read in one call, and only a suspect is looked at again.
        norms = torch._foreach_norm([b.detach() for _, b in shared], 1)
        sizes = torch.stack([norm.to(norms[0].device) for norm in norms]).tolist()
        for (place, buffer), size in zip(shared, sizes, strict=True):
            if math.isnan(size) or (place.is_statistic and math.isinf(size)):
                own = by_worker(buffer, self._backend).reshape(len(self._backend.workers), -1)
                if (rows := (~own.isfinite() if place.is_statistic else own.isnan()).any(1)).any():
                    return int(rows.int().argmax()), place.name
        return None

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that puts the values back. A buffer that has changed shape meanwhile is left."""
        kept = [(at, at.tensor, at.tensor.clone()) for at in self._places() if at.tensor is not None and at.persistent]

        def put_back() -> None:
            for place, tensor, value in kept:
                now = getattr(place.owner, place.attribute, None)
                if now is not None and (now.shape, now.dtype, tensor.shape) == (value.shape, value.dtype, value.shape):
                    tensor.detach().copy_(value)
                    if now is not tensor:  # the module has assigned another, which may be the user's own data
                        setattr(place.owner, place.attribute, tensor)

        return put_back

    def match(self, names: Sequence[str | None]) -> list[str] | None:
        """This module's names for the saved buffers, or ``None`` if they are another model's.

        Buffers that a fresh module has yet to fill or register are among them. The saved ``names`` may be
        unknown, or those of a differently wrapped module; the order then decides.
        """
        present, places = list(self.saved()), [place.name for place in self._places() if place.persistent]
        known = [name for name in names if name is not None]
        if len(known) == len(names) and set(present) <= set(known) and self.module is not None:
            owners = dict(self.module.named_modules())
            if all(name.rpartition(".")[0] in owners for name in known):
                return known
        return next((candidates for candidates in (present, places) if len(candidates) == len(names)), None)

    def state_dict(self) -> dict[str, Any]:
        """The buffers of the module's ``state_dict``, by their numbers, and their names."""
        buffers = self.saved()
        stacked = self._backend.stacked  # by_worker would turn complex numbers into pairs
        rows = {f"buffer/{k}": b.detach() if stacked else b.detach()[None] for k, b in enumerate(buffers.values())}
        return {"buffer_names": list(buffers), **rows}

    def loader(self, saved: Saved, device: torch.device) -> Callable[[], None]:
        """The saved buffers may have any shape. One that the module lacks is registered on ``device``."""
        names = self.match(saved.shared("buffer_names")) or []
        values = {name: saved.rows(f"buffer/{k}") for k, name in enumerate(names)}

        def load() -> None:
            present = self.everything()
            for name, rows in values.items():
                assert self.module is not None
                value, buffer = rows if self._backend.stacked else rows[0], present.get(name)
                if buffer is None:
                    path, _, attribute = name.rpartition(".")
                    self.module.get_submodule(path).register_buffer(attribute, value.to(device, copy=True))
                elif buffer.shape == value.shape:
                    buffer.detach().copy_(value)
                else:
                    buffer.data = value.to(buffer, copy=True)

        return load

    def require_holding(self, params: Sequence[Tensor]) -> None:
        """Explain a step without gradients if the module has swapped ``params`` for others."""
        if self.module is None or any(p.grad is not None for p in params):
            return
        if not {id(p) for p in params} & {id(p) for p in self.module.parameters()}:
            raise RuntimeError(
                "the module no longer holds this optimizer's parameters, as after "
                "load_state_dict(assign=True); build the optimizer after replacing them"
            )

    def _gossiped(self) -> list[tuple[_Place, Tensor]]:
        if self._found is not None:
            return self._found
        saved = [(at, at.tensor) for at in (self._places() if self.gossiped else ()) if at.persistent]
        found = [(at, b) for at, b in saved if b is not None and b.is_floating_point() and b.numel()]
        self._found = found if self._unchanging else None
        return found

    def _has_rows(self, buffer: Tensor) -> bool:
        return not self._backend.stacked or buffer.shape[:1] == (len(self._backend.workers),)

    def _staged(self, buffers: Sequence[Tensor], like: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Rows as wide as ``buffers``, and views of them in those shapes."""
        shapes = [b.shape for b in buffers]
        if self._staging is None or self._staging[0] != (shapes, like.dtype, like.device):
            flat = Flat([b.numel() // len(like) for b in buffers])
            with torch.inference_mode(False):
                rows = like.new_empty(len(like), flat.width)
                self._staging = (shapes, like.dtype, like.device), rows, flat.views(rows, shapes)
        return self._staging[1:]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_staging": None, "_aliases": (None, [])}  # pickle would part the views from their rows

    def _places(self) -> Iterator[_Place]:
        seen = set()
        for path, owner in self.module.named_modules() if self.module is not None else ():
            for attribute, tensor in owner._buffers.items():
                if tensor is None or nn.parameter.is_lazy(tensor):
                    tensor = None
                elif id(tensor) in seen:
                    continue
                seen.add(id(tensor))
                name = f"{path}.{attribute}" if path else attribute
                yield _Place(name, owner, attribute, tensor, attribute not in owner._non_persistent_buffers_set)
