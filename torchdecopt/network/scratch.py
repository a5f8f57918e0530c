"""Memory that is allocated once and reused. On a CPU, touching fresh memory costs more than most arithmetic."""

import math
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
_LARGEST_TEMPORARY = 1 << 22  # values; a thread keeps its temporaries for as long as it lives


class Scratch:
    """Named buffers."""

    def __init__(self) -> None:
        self._buffers: dict[object, Tensor] = {}
        self._least: dict[object, int] = {}
        self._views: dict[object, Tensor] = {}  # the last of each buffer
        self._parts: dict[object, Scratch] = {}

    def reserve(self, **sizes: int) -> None:
        """Give these buffers at least so many values when they are first used, so that they need never grow."""
        self._least.update(sizes.items())

    def get(self, name: object, rows: int, width: int, like: Tensor) -> Tensor:
        """An uninitialised contiguous ``[rows, width]`` tensor."""
        return self.shaped(name, (rows, width), like)

    def like(self, name: object, like: Tensor) -> Tensor:
        """An uninitialised contiguous tensor in the shape of ``like``."""
        return self.shaped(name, like.shape, like)

    def shaped(self, name: object, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """An uninitialised contiguous tensor with the dtype and device of ``like``."""
        view = self._views.get(name)
        if view is not None and view.shape == shape and view.dtype == like.dtype and view.device == like.device:
            return view
        buffer, size = self._buffers.get(name), math.prod(shape)
        if buffer is None or buffer.shape[0] < size or (buffer.dtype, buffer.device) != (like.dtype, like.device):
            with torch.inference_mode(False):  # the slack is for the scalars that travel with some exchanges
                buffer = self._buffers[name] = like.new_empty(max(size, self._least.get(name, 0)) + 64 * shape[0])
        view = self._views[name] = buffer.as_strided(shape, [math.prod(shape[k + 1 :]) for k in range(len(shape))])
        return view

    def part(self, name: object) -> "Scratch":
        """Another set of buffers, which lives as long as this one."""
        if name not in self._parts:
            self._parts[name] = Scratch()
        return self._parts[name]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_buffers": {}, "_views": {}, "_parts": {}}  # a copy needs none of the contents


class Recent(Generic[T]):
    """A cache of the last two things that were built, which is enough for parameters that are trained in turns."""

    def __init__(self) -> None:
        self._known: dict[Hashable, T] = {}

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The value under ``key``, which ``build`` makes if it is not kept."""
        if key not in self._known:
            self._known = {**dict(list(self._known.items())[-1:]), key: build()}
        return self._known[key]

    def __getstate__(self) -> dict[str, object]:
        return {"_known": {}}  # pickle would part views from their memory


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.scratch = Scratch()


_of_thread = _OfThread()


def temporary(name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An uninitialised tensor for use within one function. Other devices have an allocator that reuses memory."""
    if like.is_cpu and math.prod(shape) <= _LARGEST_TEMPORARY:
        return _of_thread.scratch.shaped((name, like.dtype), shape, like)
    return like.new_empty(shape)
