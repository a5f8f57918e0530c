"""What a user may have meant by a key that the configuration lacks."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from torchdecopt.experiment.config import Config, flatten

_NEAR = 0.7  # difflib's likeness


def for_key(key: str, conf: Path, chosen: Sequence[str]) -> str:
    """A sentence that names likely keys, with the choice that each needs unless it is among the ``chosen``."""
    known = _keys(conf, chosen)
    if known.get(key):
        return f"It needs {' or '.join(known[key][:6])}."
    last, names = key.split(".")[-1], sorted(known, key=lambda name: (bool(known[name]), name.count(".")))
    moved = [name for name in names if name.split(".")[-1] == last or name.replace(".", "_") == key]
    ends = difflib.get_close_matches(last, sorted({name.split(".")[-1] for name in names}), 1, _NEAR)
    near = difflib.get_close_matches(key, names, 1, 0.8) or [name for name in names if name.split(".")[-1] in ends]
    found = [name + (f" (with {known[name][0]})" if known[name] else "") for name in (moved or near)[:3] if name != key]
    return f"Did you mean {' or '.join(found)}?" if found else "See --help."


def _keys(conf: Path, chosen: Sequence[str]) -> dict[str, list[str]]:
    """Every key, with the choices that bring it; none if it is there as things stand."""
    known: dict[str, list[str]] = {key: [] for key in flatten(OmegaConf.to_container(OmegaConf.structured(Config)))}
    defaults = OmegaConf.to_container(OmegaConf.load(conf / "config.yaml"))["defaults"]  # type: ignore[index,call-overload]
    in_force = {group: name for item in defaults if isinstance(item, dict) for group, name in item.items()}
    in_force |= dict(word.split("=", 1) for word in chosen if "=" in word)
    present = set(known)
    for file in sorted(file for file in conf.glob("*/*.yaml") if file.parent.name not in ("experiment", "hydra")):
        group, text = file.parent.name, file.read_text(encoding="utf-8")
        prefix = "" if "@package _global_" in text else "problem.prox." if group == "prox" else f"{group}."
        for key in flatten(OmegaConf.to_container(OmegaConf.create(text)), prefix):
            if not key.endswith(("_target_", "defaults", "needs")):
                known.setdefault(key, []).append(f"{group}={file.stem}")
                present |= {key} if in_force.get(group) == file.stem else set()
    return {key: [] if key in present else choices for key, choices in known.items()}
