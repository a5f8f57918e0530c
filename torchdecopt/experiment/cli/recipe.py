"""What a neural network trains with, unless the command says otherwise."""

from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from torchdecopt.experiment.models import is_linear

_BATCH, _STEPS, _LR = 32, 1000, 0.003
_TOLD_OTHERWISE = ("method", "experiment", "gossip", "local_steps", "resume", "prox")


def apply(cfg: DictConfig, overrides: Sequence[str], conf: Path) -> list[str]:
    """Set the minibatch recipe in ``cfg`` where it applies, and return the overrides that would do the same."""
    keys = {override.lstrip("+~").split("=")[0] for override in overrides}
    groups = {key.replace("/", ".").split(".")[0] for key in keys}
    stepwise = "optimizer_class" in cfg.inner and cfg.inner.steps is None and not cfg.inner.reset
    if is_linear(cfg.model) or groups & {*_TOLD_OTHERWISE} or cfg.problem.l1 or ("inner" in groups and not stepwise):
        return []
    chosen = {"method": "decentralize", "inner": "adamw", "topology": "one_peer"}
    chosen = {group: name for group, name in chosen.items() if group not in groups}
    values = {"inner.lr": _LR} if "inner" in chosen else {}
    values |= {} if "batch_size" in keys else {"batch_size": _BATCH}
    values |= {} if keys & {"stop.rounds", "stop.exchanges"} else {"stop.rounds": _STEPS}
    for group, name in chosen.items():
        OmegaConf.update(cfg, group, OmegaConf.load(conf / group / f"{name}.yaml"), merge=False)
    for key, value in values.items():
        OmegaConf.update(cfg, key, value)
    return [f"{key}={value}" for key, value in {**chosen, **values}.items()]
