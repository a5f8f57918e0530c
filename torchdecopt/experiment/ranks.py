"""Keeps the ranks of one job together, through failures too."""

import os
from collections.abc import Callable
from typing import TypeVar

from torchdecopt.errors import GossipError
from torchdecopt.network.backend import GossipBackend, InProcessBackend
from torchdecopt.network.distributed import DistributedBackend
from torchdecopt.network.rendezvous import init_process_group
from torchdecopt.network.topology import Topology

T = TypeVar("T")


def launched() -> bool:
    """Whether this process is a rank of torchrun."""
    return "RANK" in os.environ and "WORLD_SIZE" in os.environ


def backend_for(topology: Topology | None, timeout: float) -> GossipBackend:
    """This process's backend. Without a topology, one that serves collectives only."""
    if not launched():
        return InProcessBackend(topology or Topology.path(1))
    init_process_group(timeout=timeout)
    return DistributedBackend(topology or Topology.path(int(os.environ["WORLD_SIZE"])), timeout=timeout)


def together(backend: GossipBackend, action: Callable[[], T]) -> T:
    """Run a local ``action`` on every rank. If it fails on any, raise on all, so that none is left waiting."""
    try:
        result = action()
    except GossipError:
        raise
    except Exception as error:
        backend.gather(str(error))
        raise
    for rank, failure in enumerate(backend.gather(None)):
        if failure is not None:
            raise ValueError(f"on rank {rank}: {failure}")
    return result
