"""Hugging Face Accelerate: ``prepare(accelerator, …)`` in place of ``accelerator.prepare(…)``."""

from contextlib import ExitStack
from functools import partial, wraps
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.scheduler import AcceleratedScheduler
from torch import nn

from torchdecopt.integrations.accelerator import AcceleratorOverrides, OwnFiles
from torchdecopt.integrations.common import Plan, mean_state_dict, overridden

__all__ = ["prepare"]


def prepare(accelerator: Accelerator, *objects: Any, timeout: float = 300.0, **options: Any) -> Any:
    """Collective: like ``accelerator.prepare``, for decentralized training. Pass a model with its optimizers.

    The model is not wrapped in DDP, and each optimizer goes through ``decentralize`` unless it is one of ours.
    A loader keeps all of this rank's data, and repeats it if another rank has more batches; a scheduler takes one
    step for each of the optimizer's. Prepare a test set that all ranks share with ``accelerator.prepare``.

    ``save_state`` and ``load_state`` then resume every worker exactly. ``save_model`` and ``get_state_dict``
    give the mean model, and so are collectives, except inside ``optimizer.mean_model()``.

    Args:
        timeout: the longest wait for another rank, in seconds.
        options: those of ``decentralize``; ``topology``, such as ``Topology.ring``; and ``split_data=True`` if all
            ranks have the same data, to have it split as under DDP.
    """
    plan, models = Plan(timeout, **options), [item for item in objects if isinstance(item, nn.Module)]
    if models and not any(isinstance(item, torch.optim.Optimizer) for item in objects):
        raise ValueError("a model without its optimizer would train alone on each rank; pass both in one call")
    preparation = AcceleratorOverrides(accelerator, plan, partial(_module_of, models))
    # An optimizer's start-up messages need its model to be on its device.
    order = sorted(range(len(objects)), key=lambda k: not isinstance(objects[k], nn.Module))
    with overridden(accelerator, **preparation.overrides):
        prepared = accelerator.prepare(*(objects[k] for k in order))
    results = dict(zip(order, prepared if len(objects) > 1 else [prepared], strict=True))
    for result in results.values():
        if isinstance(result, AcceleratedScheduler) and not plan.split_data:
            result.split_batches = True  # or it would step once for each rank, to make up for a split loader
    if preparation.optimizers and "load_state" not in vars(accelerator):
        _take_over_saving(accelerator)
    return tuple(results[k] for k in range(len(objects))) if len(objects) > 1 else results[0]


def _module_of(models: list[nn.Module], optimizer: torch.optim.Optimizer) -> nn.Module:
    own = {id(p) for group in optimizer.param_groups for p in group["params"]}
    found = [model for model in models if any(id(p) in own for p in model.parameters())]
    if not found:
        raise ValueError("an optimizer holds no parameter of the models given; pass it and its model in one call")
    return found[0] if len(found) == 1 else nn.ModuleList(found)


def _take_over_saving(accelerator: Accelerator) -> None:
    files, loading = OwnFiles(accelerator), ExitStack()
    get_state_dict, load_state = accelerator.get_state_dict, accelerator.load_state

    def save_own(models: Any, weights: Any, folder: str) -> None:
        files.save(folder, accelerator._optimizers)

    def load_own(models: Any, folder: str) -> None:
        loading.callback(files.load_scaler, folder)
        loading.enter_context(files.loading(folder, accelerator._optimizers))

    @wraps(get_state_dict)
    def get_mean(*args: Any, **kwargs: Any) -> Any:
        return mean_state_dict(lambda: get_state_dict(*args, **kwargs), accelerator._optimizers)

    @wraps(load_state)
    def load(*args: Any, **kwargs: Any) -> Any:
        with loading:
            return load_state(*args, **kwargs)

    accelerator.register_save_state_pre_hook(save_own)
    accelerator.register_load_state_pre_hook(load_own)
    vars(accelerator).update(get_state_dict=get_mean, load_state=load)
