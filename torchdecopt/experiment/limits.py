"""Refuses sizes that cannot fit, before anything is allocated."""

from functools import cache
from pathlib import Path

import psutil

MAX_FEATURES = 5_000_000


@cache
def memory() -> int:
    """The bytes that this machine, or its container, has."""
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse anything that would take more than half of the memory."""
    if size > memory() / 2:
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, over the limit of half the memory "
            f"({memory() / 2e9:.3g} GB); {remedy}"
        )
