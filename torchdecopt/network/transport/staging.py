"""Copies an accelerator's tensors through the CPU, for a transport that cannot read them where they are."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdecopt.network.transport.interface import TransportMessage


def staged(message: TransportMessage, is_direct: Callable[[int, Tensor], bool]) -> TransportMessage:
    """``message`` with CPU buffers in place of the tensors that cannot go to or from their peer directly.

    The sends are copied on the current stream, and are complete on return.
    """
    copies: dict[int, Tensor] = {}  # a tensor that goes to several peers is copied once
    sends, receives = dict(message.sends), dict(message.receives)
    for peer, tensor in message.sends.items():
        if not tensor.is_cpu and not is_direct(peer, tensor):
            if id(tensor) not in copies:
                copies[id(tensor)] = _buffer_like(tensor).copy_(tensor)
            sends[peer] = copies[id(tensor)]
    for peer, tensor in message.receives.items():
        if not tensor.is_cpu and not is_direct(peer, tensor):
            receives[peer] = _buffer_like(tensor)
    return TransportMessage(sends, receives, message.tag, message.round)


def copy_back(arrived: TransportMessage, message: TransportMessage) -> None:
    """Fill the receives of ``message`` from its staged form, on the current stream."""
    for peer, tensor in message.receives.items():
        if (buffer := arrived.receives[peer]) is not tensor:
            tensor.copy_(buffer, non_blocking=tensor.is_cuda)


def _buffer_like(tensor: Tensor) -> Tensor:
    """torch caches pinned memory, and does not hand a block out again while a copy from it is under way."""
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=tensor.is_cuda)
