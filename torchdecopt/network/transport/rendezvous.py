"""Starts the process group in a way that survives torchrun's restarts."""

import os
import time
import uuid
from datetime import timedelta

import torch.distributed as dist

from torchdecopt import checks
from torchdecopt.errors import GossipError
from torchdecopt.network.transport.devices import select_device

_TASK_COUNTS = ("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")

_store: dist.Store | None = None


def place() -> tuple[int, int]:
    """This process's rank and the number of ranks, also before the group is started; without a launcher, 0 and 1."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if "RANK" in os.environ:
        if "WORLD_SIZE" not in os.environ:
            raise RuntimeError("RANK is set and WORLD_SIZE is not; set both, or launch with torchrun")
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    for name in _TASK_COUNTS:
        if os.environ.get(name, "1") not in ("", "1"):
            raise RuntimeError(
                f"{name} is {os.environ[name]} and RANK is not set, so each process would train alone; launch with "
                "torchrun, or start the process group first"
            )
    return 0, 1


def init_process_group(backend: str = "gloo", timeout: float = 300.0) -> None:
    """Start ``torch.distributed``, unless it is running already. Without a launcher, there is one rank.

    Unlike the plain call, this survives ``--max-restarts``: each attempt has its own keys in the
    rendezvous store, so no rank dials an address left by the attempt before. Where there are GPUs, it
    selects number ``LOCAL_RANK``.

    Raises:
        GossipError: if the other ranks have not arrived within ``timeout`` seconds.
    """
    global _store
    if dist.is_initialized():
        return
    limit, (rank, world_size) = timedelta(seconds=checks.number("timeout", timeout)), place()
    select_device(required="nccl" in str(backend))
    own: dist.Store = dist.HashStore()
    if "RANK" in os.environ:
        try:
            _store = dist.PrefixStore("torchdecopt", next(dist.rendezvous("env://", timeout=limit))[0])
            own = dist.PrefixStore(fresh_prefix(_store, rank, world_size, timeout), _store)
        except dist.DistError as error:
            _store, address = None, f"{os.environ['MASTER_ADDR']}:{os.environ['MASTER_PORT']}"
            raise GossipError(
                f"rank {rank} did not meet all {world_size} ranks at {address} within {timeout:g} s; check that each "
                f"has started and can reach that address, or raise timeout. torch says: {str(error).splitlines()[0]}"
            ) from error
    dist.init_process_group(backend, store=own, rank=rank, world_size=world_size, timeout=limit)


def first_value(key: str, proposal: str) -> str:
    """The first ``proposal`` that any rank made for ``key`` in this launch, restarts included."""
    return proposal if _store is None else _store.compare_set(key, "", proposal).decode()


def fresh_prefix(store: dist.Store, rank: int, world_size: int, timeout: float) -> str:
    """Collective: a prefix for keys in ``store`` that all ranks share, and that no earlier attempt has used.

    torchrun's restart count will not do, since each host's agent counts for itself. Instead rank 0 answers
    each rank's greeting, until all have confirmed; the greetings of dead processes are never confirmed.

    Raises:
        RuntimeError: after ``timeout`` seconds. On rank 0 it is a ``GossipError`` that names a missing rank.
    """
    name = uuid.uuid4().hex
    if rank:
        store.set(f"greeting/{rank}", name)
        store.wait([f"answer/{name}"], timedelta(seconds=timeout))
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
