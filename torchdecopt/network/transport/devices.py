"""Which GPU a rank uses."""

import hashlib
import os
import socket
import warnings
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from torchdecopt.network.transport.communicator import Communicator

_CHOOSE_A_GPU = (
    'call torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()) before moving the model to '
    '"cuda", or start each rank with a CUDA_VISIBLE_DEVICES of its own'
)


def select_device(required: bool) -> None:
    """Make GPU ``LOCAL_RANK`` the current one, unless the program has chosen already.

    Args:
        required: whether each rank needs a GPU of its own, as under NCCL.
    """
    if "LOCAL_RANK" not in os.environ or not torch.cuda.is_available():
        return
    if torch.cuda.is_initialized() and (not required or torch.cuda.current_device()):
        return
    local, count = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
    if required and local >= count > 1:  # with one visible, the launcher may have given each rank its own
        raise RuntimeError(
            f"LOCAL_RANK is {local} and this host has {count} GPUs, but NCCL needs one for each rank; "
            "start fewer ranks on it, or use gloo"
        )
    torch.cuda.set_device(local % count)


def made_current(device: torch.device) -> AbstractContextManager[Any]:
    """Within the block, ``device`` is the current one of its type. NCCL's batches can hang otherwise."""
    guard = getattr(torch.get_device_module(device.type), "device", None)
    return guard(device) if guard else nullcontext()


def warn_of_shared_gpu(backend: Communicator, device: torch.device) -> None:
    """Collective: warn the ranks that train on one GPU although they can see another that no rank uses.

    That is what ``model.cuda()`` does if no GPU was selected first. Call it on all ranks, whatever their ``device``.

    Raises:
        RuntimeError: on all ranks, if two share a GPU and NCCL would carry their tensors, which it cannot.
    """
    if backend.world_size == 1:
        return
    own = None
    if device.type == "cuda":
        visible = [_gpu_name(index) for index in range(torch.cuda.device_count())]
        gpu = visible[torch.cuda.current_device() if device.index is None else device.index]
        own = {"rank": backend.rank, "gpu": gpu, "visible": visible, "nccl": backend.supports(device)}
    with backend.naming_collectives("the check for shared GPUs"):
        reports = {report["rank"]: report for report in backend.gather(own) if report}
    users: dict[str, list[int]] = {}
    for rank, report in reports.items():
        users.setdefault(report["gpu"], []).append(rank)
    for ranks in (ranks for ranks in users.values() if len(ranks) > 1):
        idle = {gpu for rank in ranks for gpu in reports[rank]["visible"]} - set(users)
        sharing = f"ranks {', '.join(map(str, ranks))} train on the same GPU"
        if any(reports[rank]["nccl"] for rank in ranks):
            remedy = _CHOOSE_A_GPU if idle else "start no more ranks on their host than it has GPUs, or use gloo"
            raise RuntimeError(f"{sharing}, but NCCL needs one for each rank; {remedy}")
        if idle and backend.rank in ranks:
            warnings.warn(
                f"{sharing}, while their host has {len(idle)} that no rank uses; {_CHOOSE_A_GPU}", stacklevel=2
            )


def _gpu_name(index: int) -> str:
    """The same for all processes on a host, however ``CUDA_VISIBLE_DEVICES`` numbers the GPUs for each."""
    identity = f"{socket.gethostname()}/{torch.cuda.get_device_properties(index).uuid}"
    return hashlib.blake2b(identity.encode(), digest_size=8).hexdigest()
