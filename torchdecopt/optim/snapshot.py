"""An optimizer's ``state_dict``, format 1.

Beside torch's ``state`` (empty) and ``param_groups`` it holds ``setup`` (what it belongs to), ``shared``
(values that are the same on all workers) and ``workers`` (each worker's tensors, under its number). So
states from several ranks merge by joining their ``workers``, and torch never casts or garbles them.
"""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdecopt import _checks
from torchdecopt.errors import CheckpointError
from torchdecopt.optim.layout import by_worker, unique_parameters

if TYPE_CHECKING:
    from torchdecopt.optim.base import DecentralizedOptimizer

FORMAT_VERSION = 1


def take(optimizer: "DecentralizedOptimizer", state: dict[str, Any]) -> dict[str, Any]:
    """Extend torch's ``state`` with everything else."""
    for group in state["param_groups"]:
        group.pop("prox", None)  # an object, which the constructor supplies again
    state["param_groups"] = _plain(state["param_groups"])
    rows = dict(_rows(optimizer), x=optimizer._layout.read())
    workers: dict[str, dict[str, Any]] = {}
    for i, worker in enumerate(optimizer.backend.workers):
        workers[str(worker)] = {key: tensor[i].clone() for key, tensor in rows.items()}
        if optimizer._stepper is not None:
            workers[str(worker)]["inner"] = optimizer._stepper.export(i)
    values = {key: getattr(owner, name) for key, owner, name in optimizer._slots() if key not in rows}
    return {
        **state,
        "format_version": FORMAT_VERSION,
        "setup": optimizer._setup(),
        "shared": _plain(values),
        "workers": workers,
    }


def verify(optimizer: "DecentralizedOptimizer", state: dict[str, Any]) -> None:
    """Raise a ``CheckpointError`` unless ``state`` was saved from an optimizer set up like this one."""
    if not isinstance(state, dict) or not {"format_version", "setup", "shared", "workers"} <= state.keys():
        raise CheckpointError("this is not the state_dict of a torchdecopt optimizer; load the model alone")
    if state["format_version"] != FORMAT_VERSION:
        raise CheckpointError(f"the state has format {state['format_version']}; upgrade torchdecopt to read it")
    if found := _checks.difference(state["setup"], optimizer._setup()):
        raise CheckpointError(
            f"the saved state differs in {found[0]}: it has {found[1]}, this optimizer has {found[2]}; "
            "set up the run as before, or start a new one"
        )
    if len(state["param_groups"]) != len(optimizer.param_groups):
        raise CheckpointError("the saved state has another number of parameter groups; group them as before")


def restore(optimizer: "DecentralizedOptimizer", state: dict[str, Any]) -> None:
    """Check ``state`` in full, then copy it in."""
    for hook in optimizer._optimizer_load_state_dict_pre_hooks.values():
        state = hook(optimizer, state) or state
    verify(optimizer, state)
    backend = optimizer.backend
    if missing := [worker for worker in backend.workers if str(worker) not in state["workers"]]:
        raise CheckpointError(
            f"the saved state is that of worker {', '.join(state['workers'])}, not of worker {missing[0]}; "
            "each rank must load its own workers' state"
        )
    saved = [state["workers"][str(worker)] for worker in backend.workers]
    rows = dict(_rows(optimizer), x=optimizer._layout.zeros())
    values = [slot for slot in optimizer._slots() if slot[0] not in rows]
    bad = [key for key, t in rows.items() for own in saved if getattr(own.get(key), "shape", None) != t.shape[1:]]
    if bad := bad + [key for key, _, _ in values if key not in state["shared"]]:
        raise CheckpointError(f"the saved state's {bad[0]} is missing or misshapen; load it with the same model")
    for i, own in enumerate(saved):
        for key, tensor in rows.items():
            tensor[i] = own[key]
        if optimizer._stepper is not None:
            optimizer._stepper.restore(i, own.get("inner", {}))
    optimizer._layout.write(rows["x"])
    backend.exchanges -= optimizer.exchanges
    backend.bytes_sent -= optimizer.bytes_sent
    for key, owner, name in values:
        setattr(owner, name, copy.deepcopy(state["shared"][key]))
    backend.exchanges += optimizer.exchanges
    backend.bytes_sent += optimizer.bytes_sent
    for group, options in zip(optimizer.param_groups, state["param_groups"], strict=True):
        group.update({key: copy.deepcopy(value) for key, value in options.items() if key != "params"})
    optimizer.fault = None
    for after in optimizer._optimizer_load_state_dict_post_hooks.values():
        after(optimizer)


def _rows(optimizer: "DecentralizedOptimizer") -> Iterator[tuple[str, Tensor]]:
    """Every tensor with a row per hosted worker, except the trainable parameters."""
    for key, owner, name in optimizer._slots():
        if isinstance(value := getattr(owner, name), Tensor):
            yield key, value
    for k, buffer in enumerate(optimizer._buffers.tensors()):
        yield f"buffer/{k}", by_worker(buffer, optimizer.backend)
    for k, (_, p) in enumerate(unique_parameters(optimizer.param_groups)):
        if not p.requires_grad:
            yield f"frozen/{k}", by_worker(p, optimizer.backend)


def _plain(value: Any) -> Any:
    """A copy without NumPy scalars and foreign containers, which ``weights_only`` refuses."""
    if isinstance(value, Tensor):
        return value.clone()
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "__iter__") and not isinstance(value, str | bytes):
        return (tuple if isinstance(value, tuple) else list)(_plain(item) for item in value)
    return value
