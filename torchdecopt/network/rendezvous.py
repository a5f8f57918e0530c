"""Starts the process group in a way that survives torchrun's restarts."""

import os
import time
import uuid
from datetime import timedelta

import torch.distributed as dist

from torchdecopt import checks
from torchdecopt.errors import GossipError

_store: dist.Store | None = None


def init_process_group(backend: str = "gloo", timeout: float = 300.0) -> None:
    """Start ``torch.distributed`` under torchrun, unless it is running already.

    Unlike the plain call, this survives ``--max-restarts``: each attempt has its own keys in the
    rendezvous store, so no rank dials an address left by the attempt before.
    """
    global _store
    if dist.is_initialized():
        return
    if "RANK" not in os.environ:
        raise RuntimeError("RANK is not set: launch with torchrun, or simulate with an InProcessBackend")
    limit = timedelta(seconds=checks.number("timeout", timeout))
    store, rank, world_size = next(dist.rendezvous("env://", timeout=limit))
    _store = dist.PrefixStore("torchdecopt", store)
    own = dist.PrefixStore(_attempt(_store, rank, world_size, timeout), _store)
    dist.init_process_group(backend, store=own, rank=rank, world_size=world_size, timeout=limit)


def first_value(key: str, proposal: str) -> str:
    """The first ``proposal`` that any rank made for ``key`` in this launch, restarts included."""
    return proposal if _store is None else _store.compare_set(key, "", proposal).decode()


def _attempt(store: dist.Store, rank: int, world_size: int, timeout: float) -> str:
    """A fresh name that all live ranks share.

    torchrun's restart count will not do, since each host's agent counts for itself. Instead rank 0 answers
    each rank's greeting, until all have confirmed; the greetings of dead processes are never confirmed.
    """
    name = uuid.uuid4().hex
    if rank:
        store.set(f"greeting/{rank}", name)
        name = store.get(f"answer/{name}").decode()
        store.set(f"{name}/confirmed/{rank}", "1")
        return name
    deadline, waiting = time.monotonic() + timeout, list(range(1, world_size))
    while waiting := [peer for peer in waiting if not store.check([f"{name}/confirmed/{peer}"])]:
        if time.monotonic() > deadline:
            raise GossipError(f"rank {waiting[0]} did not start within {timeout:g} s; check its host's log", waiting[0])
        for peer in waiting:
            if store.check([f"greeting/{peer}"]):
                store.set(f"answer/{store.get(f'greeting/{peer}').decode()}", name)
        time.sleep(0.02)
    return name
