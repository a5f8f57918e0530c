"""Bytes and Python values as the CPU tensors that a transport carries."""

import io
from typing import Any

import torch
from torch import Tensor


def as_tensor(data: bytes) -> Tensor:
    """A copy of ``data``."""
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def as_bytes(tensor: Tensor) -> bytes:
    """The inverse of :func:`as_tensor`."""
    return tensor.numpy().tobytes()


def as_length(length: int = 0) -> Tensor:
    """The message that announces how many bytes follow."""
    return torch.tensor([length], dtype=torch.int64, device="cpu")


def saved(value: Any) -> Tensor:
    """What ``torch.save`` writes for ``value``, without a further copy."""
    torch.save(value, file := io.BytesIO())
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8)


class SavedValue:
    """Room to receive the ``length`` bytes that :func:`saved` made on another rank.

    Attributes:
        tensor: receive into this. It shares its memory with the file that :meth:`load` reads.
    """

    def __init__(self, length: int) -> None:
        self._file = io.BytesIO()
        self._file.seek(length - 1)
        self._file.write(b"\0")
        self.tensor = torch.frombuffer(self._file.getbuffer(), dtype=torch.uint8)

    def load(self) -> Any:
        """The value, with its tensors on the CPU. Only tensors and plain values are accepted, so no code runs."""
        self._file.seek(0)
        return torch.load(self._file, map_location="cpu", weights_only=True)
