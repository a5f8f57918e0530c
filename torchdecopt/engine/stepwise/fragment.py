"""A fragment: some small parameters, or a part of a large one, with all that the minibatch engine keeps for them."""

from collections.abc import Callable, Container, Mapping, Sequence
from itertools import groupby
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdecopt.engine.options import Codec
from torchdecopt.engine.params.edits import EditDetector
from torchdecopt.engine.params.layout import Layout, Slot
from torchdecopt.engine.params.pieces import Piece, Placement
from torchdecopt.engine.params.views import plain
from torchdecopt.engine.state import S, State, map_vectors
from torchdecopt.flat import Flat, copy_all
from torchdecopt.network.compression.codec import BLOCK, Quantize
from torchdecopt.network.compression.pair_memory import PairMemory
from torchdecopt.network.compression.references import ReferenceCache
from torchdecopt.network.scratch import Scratch

T = TypeVar("T")


class Span(NamedTuple, Generic[T]):
    """Consecutive pieces of a fragment that have the same ``label``. ``columns`` is ``None`` if that is all of them."""

    label: T
    columns: slice | None

    def of(self, rows: Tensor) -> Tensor:
        """A view of these columns."""
        return rows if self.columns is None else rows[:, self.columns]

    def narrow(self, state: S) -> S:
        """``state`` with views of these columns."""
        return state if self.columns is None else map_vectors(state, lambda key, rows: self.of(rows))


class Pending(NamedTuple):
    """A fragment's message, from when it is sent until its result is in the parameters.

    Attributes:
        keys: of the parameters that it is about; ``None`` for all.
        receive: once the message has arrived, decodes it and returns the moves of its streams.
        move: in place of ``receive``, once it has been decoded: what is left to add to the parameters.
        raw: whether ``move`` is still gossip's own, which the rule takes in only when it is due.
        edited: a mask of the entries that the user has set before it was due. They get nothing from it.
    """

    keys: Container[int] | None
    receive: Callable[[], list[Tensor]] | None = None
    move: Tensor | None = None
    raw: bool = False
    edited: Tensor | None = None

    def spared(self, edited: Tensor | None) -> Tensor | None:
        """A mask of the entries that get nothing from it, given those that have just been ``edited``."""
        return self.edited if edited is None else edited if self.edited is None else edited | self.edited


class Fragment:
    """Its parameters are copied into ``[workers, width]`` rows to be worked on, and back, in batched operations.

    Those rows are scratch memory that all fragments share, so they are valid only until another is read. A fragment
    of one contiguous piece needs no copy: its rows are a view of the parameter.

    Args:
        padded: whether each piece is padded to whole blocks, as a ``codec`` needs.

    Attributes:
        slots: the parameter of each piece.
        state: the rule's, whose tensors change in place.
        references, pairs: what ``Quantize``, or else ``Modulo``, knows of each link.
        edits: finds what the user has set, where the rule or overlap needs to know.
    """

    state: State

    def __init__(
        self, layout: Layout, pieces: Sequence[Piece], scratch: Scratch, codec: Codec | None, padded: bool
    ) -> None:
        self.pieces, self.slots = pieces, [layout.slots[piece.tensor] for piece in pieces]
        self.flat = Flat([piece.size for piece in pieces], BLOCK if padded else 1)
        self._like, self._stacked, self._scratch = layout.zeros(0), layout.backend.stacked, scratch
        self.placement = Placement(pieces, self.flat, layout.flat)
        self.references = ReferenceCache(self.flat.sizes, self._like) if isinstance(codec, Quantize) else None
        self.pairs: PairMemory | None = None
        self.edits: EditDetector | None = None
        self.pending: Pending | None = None
        self.low_precisions = {slot.param.dtype.to_real() for slot in self.slots if slot.mastered}
        self._staging: dict[str, tuple[Tensor, list[Tensor]]] = {}

    def read(self) -> Tensor:
        """The parameters' true values, given that the user has set none since :meth:`refresh`.

        Change them only in order to :meth:`write` them.
        """
        if self._is_view():
            return self._view_of(self.slots[0].stepped)
        return self._gather("x", lambda slot: slot.stepped, true_values=True)

    def refresh(self, store: bool = True) -> Tensor:
        """:meth:`read`, where an entry that the user has set replaces its master copy; unless ``store``, only here."""
        x = self.read()
        if not self.low_precisions:
            return x
        shown = self._gather("g", lambda slot: slot.param, true_values=True)
        edited = shown != x
        for dtype in self.low_precisions:
            edited &= shown != x.to(dtype)
        if x.is_cpu and not edited.any():
            return x
        if not store:
            return torch.where(edited, shown, x)
        torch.where(edited, shown, x, out=x)
        if not self._is_view():
            self._scatter("x", lambda slot: slot.stepped if slot.mastered and not slot.lagging else None)
        return x

    def write(self, keys: Container[int] | None = None, commit: bool = True) -> None:
        """Copy the rows of :meth:`read` back into the parameters with these ``keys``. A frozen one's value waits."""
        if not self._is_view():
            chosen = {slot for slot in self.slots if keys is None or slot.key in keys}
            self._scatter("x", lambda slot: slot.stepped if slot in chosen and slot.param.requires_grad else None)
            for view, piece, slot in zip(self._staged("x")[1], self.pieces, self.slots, strict=True):
                if slot in chosen and not slot.param.requires_grad:
                    slot.waiting(piece).copy_(view if self._stacked else view[None])
        if commit:
            self.commit()

    def commit(self) -> None:
        """Round the master copies into the trainable parameters."""
        if self.low_precisions:
            own = [(p, s) for p, s in zip(self.pieces, self.slots, strict=True) if s.mastered and s.param.requires_grad]
            copy_all(
                [piece.of(slot.param, self._stacked) for piece, slot in own],
                [piece.of(slot.stepped, self._stacked) for piece, slot in own],
            )

    def gradients(self, grads: Mapping[int, Tensor | None], directions: Mapping[int, Tensor]) -> Tensor:
        """A copy of the ``grads``, which are by key, as rows. A missing one is zero."""
        if not self._is_view():
            return self._gather("g", lambda slot: grads.get(slot.key))
        (piece,), key = self.pieces, self.slots[0].key
        target = piece.of(directions[key], self._stacked)
        target.zero_() if (grad := grads.get(key)) is None else target.copy_(piece.of(grad, self._stacked))
        return target.view(self._like.shape[0], -1)

    def write_gradients(self, directions: Mapping[int, Tensor], keys: Container[int]) -> None:
        """Copy the rows of :meth:`gradients` into the ``directions`` of the parameters with these ``keys``."""
        if not self._is_view():
            self._scatter("g", lambda slot: directions[slot.key] if slot.key in keys else None)

    def spare(self) -> Tensor:
        """Scratch rows, which :meth:`refresh` and :meth:`gradients` overwrite."""
        return self._staged("g")[0]

    def spans(self, label: Callable[[Slot], T | None]) -> list[Span[T]]:
        """The runs of pieces with one ``label``, except for those whose label is ``None``."""
        spans, first = [], 0
        for value, run in groupby(map(label, self.slots)):
            last = first + len(list(run))
            if value is not None:
                whole = last - first == len(self.slots)
                spans.append(Span(value, None if whole else slice(self.flat.starts[first], self.flat.starts[last])))
            first = last
        return spans

    def spans_of(self, keys: Container[int] | None) -> list[Span[bool]]:
        """The runs of pieces of the parameters with these ``keys``; ``None`` stands for all."""
        return self.spans(lambda slot: keys is None or slot.key in keys or None)

    def _is_view(self) -> bool:
        if len(self.slots) > 1 or self.flat.width != self.flat.sizes[0]:
            return False
        slot = self.slots[0]
        stepped = plain(slot.stepped)
        in_place = slot.param.requires_grad and not slot.lagging and stepped.is_contiguous()
        return in_place and (stepped.dtype, stepped.device) == (self._like.dtype, self._like.device)

    def _view_of(self, tensor: Tensor) -> Tensor:
        return self.pieces[0].of(tensor.detach(), self._stacked).view(self._like.shape[0], -1)

    def _gather(self, name: str, source: Callable[[Slot], Tensor | None], true_values: bool = False) -> Tensor:
        """With ``true_values``, a result that waits for a frozen parameter is read in place of its ``source``."""
        (rows, views), targets, sources = self._staged(name), [], []
        for view, piece, slot in zip(views, self.pieces, self.slots, strict=True):
            if (tensor := source(slot)) is not None:
                waits = true_values and slot.lagging
                targets.append(view)
                sources.append(slot.value(piece).view(view.shape) if waits else piece.of(tensor, self._stacked))
        rows.zero_() if len(targets) < len(views) else self.flat.clear_gaps(rows)
        copy_all(targets, sources)
        return rows

    def _scatter(self, name: str, target: Callable[[Slot], Tensor | None]) -> None:
        parts = zip(self._staged(name)[1], self.pieces, map(target, self.slots), strict=True)
        found = [(piece.of(tensor, self._stacked), view) for view, piece, tensor in parts if tensor is not None]
        copy_all([tensor for tensor, _ in found], [view for _, view in found])

    def _staged(self, name: str) -> tuple[Tensor, list[Tensor]]:
        """Scratch rows, and a view of them in the shape of each piece."""
        if name not in self._staging:
            workers = len(self._like)
            with torch.inference_mode(False):
                rows = self._scratch.get(name, workers, self.flat.width, self._like)
                shapes = ((workers, *piece.shape) if self._stacked else piece.shape for piece in self.pieces)
                self._staging[name] = rows, self.flat.views(rows, shapes)
        return self._staging[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_staging": {}}  # pickle would part the views from their rows
