"""The copies that both ends of a link hold, so that a codec need send only differences."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdecopt.network.compression.codec import Blocks


class Coding(NamedTuple):
    """How a round's messages are coded.

    Attributes:
        blocks: those of the parameters that the round trains.
        chosen: their places among all parameters; ``None`` if that is all of them.
        stochastic: whether the changes are fresh noise in every round, so that a copy would predict nothing.
    """

    bits: int
    blocks: Blocks
    chosen: Sequence[int] | None
    stochastic: bool


class ReferenceCache:
    """Under each name, ``[rows, streams, padded width]`` for all parameters.

    A name's rows are those of its ``holders``: the hosted workers, and perhaps their neighbours.

    Args:
        like: ``[hosted workers, 0]``, of the rows' dtype and device.

    Attributes:
        origin_round: the rounds that had been completed when the workers were at the :attr:`origin`.
    """

    def __init__(self, blocks: Blocks, like: Tensor) -> None:
        self.blocks, self.like = blocks, like
        self._origin: Tensor | None = None
        self.origin_round = 0
        self._tensors: dict[str, Tensor] = {}
        self._holders: dict[str, Sequence[int]] = {}
        self._loaded: Mapping[str, Mapping[int, Tensor]] = {}
        self._columns: dict[tuple[int, ...], Tensor] = {}

    @property
    def origin(self) -> Tensor | None:
        """``[hosted workers, d]``, parameters that all workers have had.

        The copies of values start there; otherwise they start at zero, and the first few messages are coarse.
        """
        return None if self._origin is None else self.blocks.unpad(self._origin)

    @origin.setter
    def origin(self, rows: Tensor | None) -> None:
        self._origin = None if rows is None else self.blocks.pad(rows, rows.new_empty(len(rows), self.blocks.width))

    def get(self, name: str, holders: Sequence[int], values: int, streams: int, coding: Coding) -> Tensor:
        """``[holders, streams · width]`` for the round's parameters; a view if that is all of them."""
        if name not in self._tensors:
            fresh = self.like.new_zeros(len(holders), streams, self.blocks.width)
            if name in self._loaded:
                torch._foreach_copy_(fresh.unbind(), [self._loaded[name][worker].to(fresh) for worker in holders])
                self._loaded = {key: rows for key, rows in self._loaded.items() if key != name}
            elif self._origin is not None:
                fresh[:, :values] = self._origin[0]
            self._tensors[name], self._holders[name] = fresh, holders
        whole = self._tensors[name]
        return (whole if coding.chosen is None else whole[:, :, self._chosen(coding)]).flatten(1)

    def of_pair(self, link: str, links: int, hosted: Sequence[int], values: int, coding: Coding) -> tuple[str, Tensor]:
        """The name and the copy that the hosted workers share with their peers on one of so many ``links``.

        The last link to need a copy takes the origin itself, so that the two are never held at once.
        """
        name = f"pair/{link}"
        if self._origin is not None and values == 1:
            known = {key for key in (*self._tensors, *self._loaded) if key.startswith("pair/")}
            if name not in known and len(known) == links - 1:
                self._tensors[name], self._holders[name], self._origin = self._origin[:, None], hosted, None
        return name, self.get(name, hosted, values, values, coding)

    def put(self, name: str, rows: Tensor, coding: Coding) -> None:
        """Replace what :meth:`get` returned. The tensor that it came from stays as it is."""
        whole = self._tensors[name]
        rows = rows.view(*whole.shape[:2], -1)
        self._tensors[name] = rows if coding.chosen is None else whole.index_copy(2, self._chosen(coding), rows)

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes every :meth:`put` from now on."""
        tensors, loaded, origin = dict(self._tensors), self._loaded, self._origin

        def put_back() -> None:
            self._tensors, self._loaded, self._origin = tensors, loaded, origin

        return put_back

    def tidy(self, messages: Sequence[str]) -> None:
        """Drop the copies of all but these ``messages``, such as those of a first round's extra ones."""
        for name in [name for name in [*self._tensors, *self._loaded] if name.partition("/")[0] not in messages]:
            self._tensors.pop(name, None)
            self._loaded = {key: rows for key, rows in self._loaded.items() if key != name}

    def export(self) -> dict[str, dict[int, Tensor]]:
        """Each copy, by its name and its worker."""
        held = {name: dict(zip(self._holders[name], rows, strict=True)) for name, rows in self._tensors.items()}
        return {**{name: dict(rows) for name, rows in self._loaded.items()}, **held}

    def load(self, saved: Mapping[str, Mapping[int, Tensor]]) -> None:
        """The inverse of :meth:`export`; ``saved`` may have more workers than are needed."""
        self._tensors, self._loaded = {}, saved

    def _chosen(self, coding: Coding) -> Tensor:
        key = tuple(coding.chosen or ())
        if key not in self._columns:  # the last two are kept, for parameters that take turns
            self._columns = {**dict(list(self._columns.items())[-1:]), key: self.blocks.columns(key, self.like.device)}
        return self._columns[key]
