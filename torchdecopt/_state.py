"""Declares which attributes of an object belong in a checkpoint."""

from collections.abc import Iterator
from typing import ClassVar


class Stateful:
    """An object whose ``_saved`` attributes, with those of its base classes, are its whole state.

    A tensor holds one row per hosted worker. Another ``Stateful`` is searched in turn. Anything else is
    a plain value that is the same on every worker. The names are keys of the checkpoint format.
    """

    _saved: ClassVar[tuple[str, ...]] = ()

    def _slots(self, prefix: str = "") -> Iterator[tuple[str, "Stateful", str]]:
        """Yield ``(key, owner, attribute)`` for every piece of state."""
        for cls in type(self).__mro__:
            for name in vars(cls).get("_saved", ()):
                value, key = getattr(self, name), prefix + name.lstrip("_")
                if isinstance(value, Stateful):
                    yield from value._slots(key + "/")
                elif value is not None:
                    yield key, self, name
