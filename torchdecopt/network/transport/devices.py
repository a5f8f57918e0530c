"""Which accelerator a rank uses, and which of a process group's libraries carries a tensor."""

import os

import torch
import torch.distributed as dist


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


def carriers(group: "dist.ProcessGroup | None") -> dict[str, str]:
    """The library for each type of device, such as ``{"cpu": "gloo", "cuda": "nccl"}``."""
    pairs = (entry.partition(":") for entry in str(dist.get_backend_config(group)).split(","))
    return {device: library for device, _, library in pairs}
