"""The background thread on which a rank's messages travel while it computes, and that thread's CUDA stream."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

T = TypeVar("T")


class BackgroundJob(Generic[T]):
    """A job that was dispatched. On an accelerator its kernels run on a side stream, between two events."""

    def __init__(self, job: Callable[[], T], device: torch.device, stream: Any, pool: futures.Executor) -> None:
        self._device, self._stream = device, stream
        self._job: Callable[[], T] | None = job
        self._ready = None if stream is None else self._current_stream().record_event()
        self._finished: Any = None
        self._future = pool.submit(self._run, job)

    def result(self) -> T:
        """Wait for the job, and return its result or raise its error. The current stream waits for its kernels.

        Tensors in the result, also within tuples, lists and dicts, may be used and freed on the current stream.
        """
        self.wait()
        self._job = None  # until here, it kept the tensors that it reads from being freed
        value = self._future.result()
        if self._stream is not None:
            # The allocator would otherwise hand a freed block to a later job while this stream still reads it.
            for leaf in tree_leaves(value):
                if isinstance(leaf, Tensor) and leaf.device.type == self._device.type:
                    leaf.record_stream(self._current_stream())
        return value

    def wait(self) -> None:
        """Like :meth:`result`, but leave the result or error for later."""
        futures.wait([self._future])
        if self._finished is not None:
            self._current_stream().wait_event(self._finished)

    def _current_stream(self) -> Any:
        return torch.get_device_module(self._device.type).current_stream(self._device)

    @torch.no_grad()
    def _run(self, job: Callable[[], T]) -> T:
        _courier.is_current = True
        if self._stream is None:
            return job()
        torch.get_device_module(self._device.type).set_stream(self._stream)  # for this thread; selects the device too
        self._stream.wait_event(self._ready)
        try:
            return job()
        finally:
            self._finished = self._stream.record_event()


class _Courier(threading.local):
    """Each thread that sends has one courier, so its messages keep their order, whichever optimizer they are of."""

    def __init__(self) -> None:
        self.pool: futures.ThreadPoolExecutor | None = None
        self.streams: dict[torch.device, Any] = {}
        self.last: dict[torch.device, BackgroundJob] = {}
        self.is_current = False


_courier = _Courier()


def dispatch(job: Callable[[], T], device: torch.device) -> BackgroundJob[T]:
    """Run ``job`` on the courier thread, after the jobs before it and the kernels now queued on the current stream.

    Keep the tensors that it reads alive and unchanged until ``result()``. A tensor that it allocates and does not
    return, such as a buffer that it stores, must not be freed by another thread while a later job is pending.
    """
    if device not in _courier.streams:
        module = None if device.type == "cpu" else torch.get_device_module(device.type)
        _courier.streams[device] = module.Stream(device) if module and hasattr(module, "Stream") else None
    _courier.pool = _courier.pool or futures.ThreadPoolExecutor(1, "torchdecopt")
    _courier.last[device] = started = BackgroundJob(job, device, _courier.streams[device], _courier.pool)
    return started


def drain() -> None:
    """Wait for all jobs that this thread has dispatched. Their errors are raised by their own ``result()``."""
    for device, job in list(_courier.last.items()):
        job.wait()
        del _courier.last[device]


def is_current() -> bool:
    """Whether the caller is running on a courier thread."""
    return _courier.is_current
