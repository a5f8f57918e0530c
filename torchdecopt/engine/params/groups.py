"""Parameter groups: which options a method honours, and what they amount to."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.params.layout import Groups
from torchdecopt.prox import as_prox

# Any other key, such as a name, is the user's own business.
_OPTIONS = {"lr", "momentum", "betas", "eps", "dampening", "nesterov", "lam", "mu", "relaxation", "local_steps"}


class GroupWithoutLR(dict[str, Any]):
    """A group without an ``lr``, which explains that to a scheduler. The compiler can trace only plain ones."""

    def __missing__(self, key: str) -> Any:
        if key == "lr":
            raise KeyError("lr: this optimizer chooses its own step size; to schedule it, give it or its inner an lr")
        raise KeyError(key)


def check(group: Mapping[str, Any], defaults: Mapping[str, Any], method: str, takes_prox: bool) -> None:
    """Refuse options that would be ignored, and bad values."""
    if not isinstance(group, Mapping):
        raise TypeError(f"a parameter group must be a dict, got {type(group).__name__}")
    if ignored := sorted(_OPTIONS & (group.keys() - defaults.keys())):
        remedy = "give the optimizer, or its inner solver, a default lr" if "lr" in ignored else "remove it"
        raise ValueError(f"this {method} has no per-group {ignored[0]} and would ignore it; {remedy}")
    options = {**defaults, **group}
    if options.get("maximize"):
        raise ValueError("maximize is not supported; negate the loss")
    for name in ("lr", "weight_decay"):
        if name in options and (options[name] is not None or defaults.get(name) is not None):
            checks.number(name, options[name], zero=True)
    if as_prox(options.get("prox")) is not None and not takes_prox:
        raise ValueError(
            f"this {method} takes no prox; use SONATA, GradientTracking, PushSumSONATA, PUDA, DPAG, PMGTLSVRG "
            "or VREXTRA with a closure, or DCatalyst over one of them"
        )


def composite(groups: Groups) -> bool:
    """Whether any group has a prox."""
    return any(group.get("prox") is not None for group in groups)


def peak_lr(groups: Groups) -> float:
    """The largest ``lr`` that the groups have, or that a scheduler has noted in them."""
    return max(float(group.get(name) or 0) for group in groups for name in ("lr", "initial_lr", "max_lr"))


def paused(group: Mapping[str, Any]) -> bool:
    """Whether the group's ``lr`` is 0."""
    return group.get("lr") is not None and not group["lr"]


def throttle(group: Mapping[str, Any], peak: float) -> float:
    """The share of its full speed at which a group moves: its ``lr`` over the ``peak``, if it has one."""
    if group["lr"] is None:
        return 1.0
    return float(group["lr"]) / peak if peak else 0.0


def unscale(groups: Groups, scale: Tensor) -> None:
    """Divide ``.grad`` by a GradScaler's ``scale``, as it does itself for torch's optimizers."""
    by_dtype: dict[torch.dtype, dict[int, Tensor]] = {}
    for p in (p for group in groups for p in group["params"] if p.grad is not None):
        by_dtype.setdefault(p.grad.dtype, {})[id(p)] = p.grad
    for grads in by_dtype.values():
        torch._foreach_div_(list(grads.values()), scale.reshape(()))


def packed(groups: Groups) -> list[dict[str, Any]]:
    """The groups as torch saves them, with numbers for parameters. The constructor supplies the prox again."""
    numbers: dict[int, int] = {}
    for number, p in enumerate(p for group in groups for p in group["params"]):
        numbers.setdefault(id(p), number)
    return [
        {**{key: group[key] for key in group if key != "prox"}, "params": [numbers[id(p)] for p in group["params"]]}
        for group in groups
    ]
