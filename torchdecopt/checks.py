"""Argument checks with uniform messages."""

import math
import numbers
from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import Any


def number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> float:
    """Return ``value`` as a finite float above 0 (or from 0, with ``zero``) and at most ``most``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if (
        (real or getattr(value, "ndim", None) == 0)
        and math.isfinite(value)
        and (0 < value <= most or (zero and value == 0))
    ):
        return float(value)
    bounds = ("at least 0" if zero else "above 0") + (f" and at most {most:g}" if most < math.inf else "")
    raise ValueError(f"{name} must be a finite number {bounds}, got {value!r}")


def seconds(name: str, value: float | timedelta) -> float:
    """A positive duration."""
    return number(name, value.total_seconds() if isinstance(value, timedelta) else value)


def optional(name: str, value: Any, *, zero: bool = False) -> float | None:
    """Like :func:`number`, but let ``None`` through."""
    return None if value is None else number(name, value, zero=zero)


def count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return ``value`` if it is one of ``options``."""
    if value not in list(options):
        raise ValueError(f"{name} must be one of {', '.join(map(str, options))}; got {value!r}")
    return value


def difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> tuple[str, Any, Any] | None:
    """Find the first setting on which two descriptions differ, as ``(name, first's, second's)``."""
    for key in {**first, **second}:
        ours, theirs = first.get(key), second.get(key)
        if ours == theirs:
            continue
        if isinstance(ours, list) and isinstance(theirs, list):
            if len(ours) != len(theirs):
                return f"the number of {key}", len(ours), len(theirs)
            index = next(i for i in range(len(ours)) if ours[i] != theirs[i])
            return f"{key} (entry {index})", ours[index], theirs[index]
        return key, ours, theirs
    return None
