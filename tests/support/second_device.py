"""A stand-in for a GPU: a device whose tensors carry CPU values, and that keeps to CUDA's rules on mixing.

Importing this registers the device for the whole process, so import it only in one of its own. It rests on
private parts of torch.
"""

import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)
COPIES = {"copy_", "_to_copy"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # these take indices from the CPU
READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}

reads = []  # the library's line behind each wait for the device
stream_log = []  # the calls on streams: what, on which stream, and with which event or tensor


def note_read():
    ours = [frame for frame in traceback.extract_stack() if "/torchdecopt/" in frame.filename]
    reads.extend(f"{frame.filename.rpartition('/')[2]}:{frame.name}" for frame in ours[-1:])


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = (
            {"strides": host.stride(), "storage_offset": host.storage_offset()} if host.layout == torch.strided else {}
        )
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, dict(kwargs or {}))

    def tolist(self):
        note_read()
        return self.host.tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def record_stream(self, stream):
        stream_log.append(("record_stream", stream.name, self))

    def __repr__(self):
        return f"OnDevice({self.host})"


def dispatch(function, args, kwargs):
    name = function.overloadpacket.__name__
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    there, here = ([t for t in tensors if isinstance(t, OnDevice) == side] for side in (True, False))
    target = kwargs.get("device")
    stays = bool(there) if target is None else torch.device(target).type == DEVICE.type
    if not there and not stays:
        return function(*args, **kwargs)
    first_there = isinstance(next(iter(tensors), None), OnDevice)
    if there and name not in COPIES and not (name in INDEXING and first_there):
        written_here = name.endswith("_") and not first_there
        if written_here or any(t.ndim for t in here):
            raise RuntimeError(f"{function} got tensors of two devices")
    if there and (name in READS or not stays or (name == "copy_" and not first_there)):
        note_read()
    if target is not None:
        kwargs["device"] = "cpu"
    given = {id(getattr(t, "host", t)): t for t in tensors} if function._schema.is_mutable else {}
    args, kwargs = tree_map_only(OnDevice, lambda t: t.host, (args, kwargs))
    result = function(*args, **kwargs)
    return tree_map_only(torch.Tensor, lambda t: given.get(id(t), OnDevice(t) if stays else t), result)


class Operators(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, dict(kwargs or {}))


class Constructors(TorchFunctionMode):
    """Tensors from Python's numbers are made below the dispatcher, so they start on the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        on_device = bool(args) and isinstance(args[0], OnDevice)
        if function is torch.Tensor.new_tensor and on_device:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and not on_device and DEVICE.type in str(kwargs.get("device")):
            return function(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and on_device and isinstance(args[2], int | float):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


class Stream:
    """Orders nothing, since the stand-in computes at once, but logs what is asked of it."""

    def __init__(self, device=None, name="side"):
        self.name = name

    def record_event(self):
        stream_log.append(("record_event", self.name, event := object()))
        return event

    def wait_event(self, event):
        stream_log.append(("wait_event", self.name, event))


_compute, _thread = Stream(name="compute"), threading.local()
module = torch.get_device_module(DEVICE.type)
module.Stream = Stream
module.current_stream = lambda device=None: getattr(_thread, "stream", _compute)
module.set_stream = lambda stream: setattr(_thread, "stream", stream)


@contextmanager
def _modes():
    with torch.autograd.set_multithreading_enabled(False), Constructors(), Operators():
        yield


@contextmanager
def second_device():
    """torch's modes are per thread, so the jobs that are handed to a pool's thread enter them too."""
    submit = ThreadPoolExecutor.submit
    with _modes(), mock.patch.object(ThreadPoolExecutor, "submit", lambda p, f, *args: submit(p, _modes()(f), *args)):
        yield DEVICE
