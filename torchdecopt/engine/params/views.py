"""The real numbers that this rank holds of a tensor. The engines work on these, and so serve any parameter alike."""

import sys
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, as under ``fully_shard``."""
    return hasattr(tensor, "device_mesh")


def is_packed(tensor: Tensor) -> bool:
    """Whether it is of a class that holds other tensors, such as the codes and scales of a low-bit optimizer."""
    return hasattr(local(tensor), "__tensor_flatten__")


def local(tensor: Any) -> Tensor:
    """A DTensor's shard on this rank, outside autograd; any other tensor as it is."""
    return tensor._local_tensor.detach() if is_sharded(tensor) else tensor


def plain(tensor: Tensor) -> Tensor:
    """A view of the :func:`local` tensor in which a complex number is a pair of real ones."""
    if type(tensor) not in (Tensor, Parameter):  # a step comes here for every parameter, several times
        tensor = local(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def like(parameter: Tensor, values: Tensor) -> Tensor:
    """The inverse of :func:`plain`, for ``values`` such as the gradient of that ``parameter``."""
    return sharded_like(parameter, torch.view_as_complex(values) if parameter.is_complex() else values)


def sharded_like(parameter: Any, shard: Tensor) -> Tensor:
    """The inverse of :func:`local`."""
    if not is_sharded(parameter):
        return shard
    build = sys.modules["torch.distributed.tensor"].DTensor.from_local
    return build(shard, parameter.device_mesh, parameter.placements, shape=parameter.shape, stride=parameter.stride())
