"""Refuses sizes that cannot fit, before anything is allocated."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

MAX_FEATURES = 5_000_000


@cache
def memory() -> int:
    """The bytes that this process may use: the machine's, or fewer under a container's limit or a ``ulimit``."""
    return max(1, min(psutil.virtual_memory().total, *group_limits(), *_process_limits(), sys.maxsize))


def group_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Those of this process's control group and of every group above it, in either version of cgroups."""
    places = [(root, Path(), "memory.max"), (root / "memory", Path(), "memory.limit_in_bytes")]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                top, _, name = places[bool(controllers)]
                places.append((top, Path(group.lstrip("/")), name))
    for top, own, name in places:
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((top / folder / name).read_text())


def _process_limits() -> Iterator[int]:
    """What ``ulimit -v`` and ``-d`` leave, beyond the gigabytes that torch's libraries have mapped."""
    if sys.platform == "win32":
        return
    import resource

    used = psutil.Process().memory_info()
    for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - taken


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse anything that would take more than half of the memory."""
    if size > memory() / 2:
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, over the limit of half the memory "
            f"({memory() / 2e9:.3g} GB); {remedy}"
        )
