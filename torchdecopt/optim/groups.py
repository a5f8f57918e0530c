"""Parameter groups: which options a method honours."""

from collections.abc import Mapping
from typing import Any

from torchdecopt import _checks
from torchdecopt.prox import _as_prox

# Any other key, such as a name, is the user's own business.
_OPTIONS = {"lr", "momentum", "betas", "eps", "dampening", "nesterov", "lam", "mu", "relaxation", "local_steps"}


class Group(dict[str, Any]):
    """A parameter group that explains why it has no ``lr`` when a scheduler asks for one."""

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
        if name in options:
            _checks.number(name, options[name], zero=True)
    if _as_prox(options.get("prox")) is not None and not takes_prox:
        raise ValueError(
            f"this {method} takes no prox; use SONATA, GradientTracking, PushSumSONATA, PUDA, DPAG, PMGTLSVRG "
            "or VREXTRA with a closure, or DCatalyst over one of them"
        )
