"""Loads the compiled kernels, and hands them tensors."""

import ctypes
import os
import struct
import warnings
import zlib
from functools import cache
from itertools import repeat
from pathlib import Path

import torch
from torch import Tensor

_FOLDER = Path(__file__).parent
_SWITCH = "TORCHDECOPT_KERNELS"


@cache
def load() -> ctypes.CDLL | None:
    """``None`` if they are switched off, were not built, or do not suit this processor."""
    if (setting := os.environ.get(_SWITCH) or "1") not in ("0", "1"):
        raise ValueError(f"{_SWITCH} is {setting!r}; set it to 0 to switch the CPU kernels off, or unset it")
    path = _FOLDER / f"{torch.backends.cpu.get_cpu_capability().lower()}.kernels.so"
    if setting == "0" or not path.exists():
        return None
    try:
        library = ctypes.CDLL(str(path))
        sources = b"".join(map(Path.read_bytes, sorted(_FOLDER.glob("*.[ch]"))))
        if ctypes.c_uint32.in_dll(library, "source_checksum").value == zlib.crc32(sources):
            return library
        cause = "were built from other sources"
    except (OSError, ValueError) as error:
        cause = f"cannot be loaded ({error})"
    warnings.warn(
        f"torchdecopt's CPU kernels {cause}, so steps take longer; install the package again, or set {_SWITCH}=0",
        stacklevel=1,
    )
    return None


def accepts(*tensors: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether the kernels are there, and can work on the memory of these ``tensors`` as it is."""
    return all(map(_is_plain, tensors, repeat(dtype))) and load() is not None


def array(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """``tensor``, which must be what a kernel takes it for. Indices that it holds are not checked."""
    if not _is_plain(tensor, dtype) or tensor.numel() != count:
        raise AssertionError(f"a kernel needs {count} contiguous {dtype}, not {tensor.shape} of {tensor.dtype}")
    return tensor


def readable(tensor: Tensor, dtype: torch.dtype, count: int) -> Tensor:
    """:func:`array` for a tensor that is only read, which is copied if its values do not lie in order in memory."""
    if _is_plain(tensor, dtype) and tensor.numel() == count:
        return tensor
    return array(torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor), dtype, count)


def call(name: str, *arguments: Tensor | list[int] | float) -> int:
    """Run a kernel. Other threads go on meanwhile. The result means something only if the kernel returns an int.

    The first call sets the arguments' types: a pointer for a tensor or a list of int64, and else a float or an int64.
    So where the kernel takes a float, never pass an int.
    """
    if (kernel := getattr(load(), name)).argtypes is None:
        kernel.argtypes = [_c_type(argument) for argument in arguments]
    return kernel(*[a if type(a) is int else a.data_ptr() if isinstance(a, Tensor) else _raw(a) for a in arguments])


def _is_plain(tensor: Tensor, dtype: torch.dtype) -> bool:
    """A subclass with a ``__torch_dispatch__`` may keep its values elsewhere."""
    has_values = type(tensor) is Tensor or type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return has_values and tensor.is_cpu and tensor.dtype is dtype and tensor.is_contiguous()


def _c_type(argument: Tensor | list[int] | float) -> type:
    if isinstance(argument, Tensor | list):
        return ctypes.c_void_p
    return ctypes.c_float if isinstance(argument, float) else ctypes.c_int64


def _raw(argument: list[int] | float) -> bytes | float:
    return struct.pack(f"{len(argument)}q", *argument) if isinstance(argument, list) else argument
