"""A rule's state: frozen dataclasses whose annotations tell the driver what each tensor is."""

import dataclasses
from collections.abc import Callable, Container, Mapping
from enum import Enum
from functools import cache
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args, get_type_hints

import torch
from torch import Tensor


class Role(Enum):
    """What becomes of a ``[workers, …, d]`` tensor where the parameters are edited, or are held still."""

    VECTOR = "stays as it is"
    POSITION = "moves to the parameters"
    MOMENTUM = "becomes zero"


Vector = Annotated[Tensor, Role.VECTOR]
Position = Annotated[Tensor, Role.POSITION]
Momentum = Annotated[Tensor, Role.MOMENTUM]


@dataclasses.dataclass(frozen=True)
class State:
    """All that a rule, or a part of one, remembers from round to round.

    A tensor has one row per hosted worker; one as wide as the model is annotated as a ``Vector``, a
    ``Position`` or a ``Momentum``. A field may hold another ``State``. Anything else is a plain value that
    is the same on every worker. ``prefix`` and a field's name make its key in saved states. An
    ``optional`` part is one that a rule can do without: it becomes ``None`` if a saved state lacks it.
    """

    prefix: ClassVar[str] = ""
    optional: ClassVar[bool] = False

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


S = TypeVar("S", bound=State)


def flatten(state: State) -> dict[str, Any]:
    """Every value, under its key. Fields that are ``None`` are left out."""
    found: dict[str, Any] = {}

    def collect(key: str, value: Any, role: Role | None) -> Any:
        if key in found:
            raise TypeError(f"two fields of {type(state).__name__} have the key {key}; give one's class a prefix")
        found[key] = value
        return value

    _mapped(state, collect)
    return found


def filled(template: S, values: Mapping[str, Any]) -> S:
    """The inverse of :func:`flatten`, with the structure of ``template``."""
    return _mapped(template, lambda key, value, role: values[key])


def pruned(state: S, keys: Container[str]) -> S:
    """``state`` without the optional parts of which ``keys`` holds nothing."""
    parts = {name: part for name, part in vars(state).items() if isinstance(part, State)}
    gone = {name for name, part in parts.items() if part.optional and not any(key in keys for key in flatten(part))}
    return state.replace(**{name: None if name in gone else pruned(part, keys) for name, part in parts.items()})


def map_vectors(state: S, function: Callable[[str, Tensor], Tensor]) -> S:
    """Apply ``function(key, tensor)`` to each tensor that is as wide as the model."""
    return _mapped(state, lambda key, value, role: value if role is None else function(key, value))


def stopped(state: S, entries: Tensor, x: Tensor) -> S:
    """``state`` with no momentum at the masked ``entries``: nothing is left that would carry them away from ``x``."""

    def stop(key: str, value: Any, role: Role | None) -> Any:
        if role is Role.POSITION:
            return torch.where(entries, x, value)
        return value.masked_fill(entries, 0) if role is Role.MOMENTUM else value

    return _mapped(state, stop)


def stop_(state: State, entries: Tensor | None, x: Tensor) -> None:
    """:func:`stopped`, in place. Without a mask, at all entries."""
    for value in with_role(state, Role.POSITION).values():
        value.copy_(x) if entries is None else torch.where(entries, x, value, out=value)
    for value in with_role(state, Role.MOMENTUM).values():
        value.zero_() if entries is None else value.masked_fill_(entries, 0)


def with_role(state: State, *roles: Role) -> dict[str, Tensor]:
    """The tensors that have one of the ``roles``, under their keys."""
    found: dict[str, Tensor] = {}
    _mapped(state, lambda key, value, role: found.setdefault(key, value) if role in roles else value)
    return found


def with_rows(values: Mapping[str, Any], rows: Tensor, others: Mapping[str, Any]) -> dict[str, Any]:
    """``values``, in which each tensor has these workers' ``rows`` from its namesake in ``others``."""
    both = [key for key in values if isinstance(values[key], Tensor) and isinstance(others.get(key), Tensor)]
    return {**values, **{key: values[key].index_copy(0, rows, others[key][rows]) for key in both}}


def has_momentum(state: State) -> bool:
    """Whether :func:`stopped` could change anything."""
    return bool(with_role(state, Role.POSITION, Role.MOMENTUM))


def _mapped(state: S, function: Callable[[str, Any, Role | None], Any]) -> S:
    changes = {}
    kind: type = type(state)
    for name, role in _roles(kind):
        if isinstance(value := getattr(state, name), State):
            changes[name] = _mapped(value, function)
        elif value is not None:
            changes[name] = function(state.prefix + name, value, role)
    return state.replace(**changes)


@cache
def _roles(kind: type) -> list[tuple[str, Role | None]]:
    def role(hint: Any) -> Role | None:
        return hint if isinstance(hint, Role) else next(filter(None, map(role, get_args(hint))), None)

    hints = get_type_hints(kind, include_extras=True)
    return [(field.name, role(hints[field.name])) for field in dataclasses.fields(kind)]
