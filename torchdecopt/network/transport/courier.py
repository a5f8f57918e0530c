"""The thread on which a rank's messages travel while it computes."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

import torch

T = TypeVar("T")


class _Courier(threading.local):
    """One per thread that sends, so that its messages keep their order, whichever optimizer they are of."""

    def __init__(self) -> None:
        self.pool: futures.ThreadPoolExecutor | None = None
        self.last: futures.Future | None = None


_courier = _Courier()


def dispatch(job: Callable[[], T], device: torch.device) -> "futures.Future[T]":
    """Start ``job`` after those dispatched before it."""
    stream = torch.cuda.current_stream(device) if device.type == "cuda" else None

    def run() -> T:
        if stream is not None:
            torch.cuda.set_stream(stream)
        with torch.no_grad():
            return job()

    _courier.pool = _courier.pool or futures.ThreadPoolExecutor(1, "torchdecopt")
    _courier.last = future = _courier.pool.submit(run)
    return future


def drain() -> None:
    """Wait until all that this thread has dispatched is over. Errors stay with their own futures."""
    if _courier.last is not None:
        futures.wait([_courier.last])
        _courier.last = None
