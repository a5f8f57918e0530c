"""Takes a rule's rounds through a model, one fragment at a time, so that scratch memory is a fragment's size."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine.options import Codec, RunOptions
from torchdecopt.engine.params import groups
from torchdecopt.engine.params.edits import EditDetector
from torchdecopt.engine.params.layout import Groups, Layout, Slot
from torchdecopt.engine.params.pieces import cut, fragment_size
from torchdecopt.engine.state import flatten, has_momentum, stop_
from torchdecopt.engine.stepwise.fragment import Fragment, Pending
from torchdecopt.engine.stepwise.gradient_correction import GradientCorrection
from torchdecopt.engine.stepwise.outbox import Outbox
from torchdecopt.engine.stepwise.rule import StepwiseRule
from torchdecopt.flat import copy_all
from torchdecopt.network.compression.modulo import Modulo
from torchdecopt.network.compression.pair_memory import PairMemory
from torchdecopt.network.mixing.streams import Streams
from torchdecopt.network.scratch import Scratch


class FragmentedModel:
    """The fragments of ``layout``, each with the state of a ``rule`` that starts at the present parameters.

    To find the user's edits, a fragment keeps a copy of its parameters under overlap, or if the whole model is no
    larger than a fragment. Otherwise it keeps checksums, and a copy only in the round after one with an edit.

    Args:
        accelerated: whether fragments have the size that suits a GPU. All ranks must agree on it.
        on_move: is told of what gossip adds to a fragment's parameters.

    Attributes:
        holding: whether the pending messages are not due yet, so that steps pass them by.
        keeps_copies: whether edits are always found by a copy, and never by checksums.
    """

    def __init__(
        self,
        rule: StepwiseRule[Any],
        layout: Layout,
        codec: Codec | None,
        options: RunOptions,
        accelerated: bool,
        on_move: Callable[[Fragment, Tensor], None] | None,
    ) -> None:
        self._on_move = on_move
        overlap, padded = options.overlaps, codec is not None or options.correct_gradients
        self._rule, self._layout, self._overlap, self.scratch = rule, layout, overlap, Scratch()
        self.holding = False
        size = fragment_size(layout.flat.width, accelerated)
        runs = cut([slot.shape for slot in layout.slots], size)
        self.fragments = [Fragment(layout, run, self.scratch, codec, padded) for run in runs]
        self.correction = GradientCorrection(self.fragments, layout) if options.correct_gradients else None
        if isinstance(codec, Modulo):
            memories = PairMemory.of_model([[piece.shape for piece in run] for run in runs], layout.zeros(0))
            for fragment, memory in zip(self.fragments, memories, strict=True):
                fragment.pairs = memory
        workers, widest = len(layout.backend.workers), max(fragment.flat.width for fragment in self.fragments)
        self.scratch.reserve(x=workers * widest, g=workers * widest)
        blank = rule.init(layout.zeros(0))
        self._has_momentum, self.keeps_copies = has_momentum(blank), overlap or layout.flat.width <= size
        for fragment in self.fragments:
            fragment.state = blank
            if flatten(blank) or overlap:
                fragment.state = rule.init(x := fragment.read())
                if self._has_momentum or overlap:
                    fragment.edits = EditDetector(x, self.keeps_copies)

    def finish_steps(self, keys: Container[int], taken: Mapping[int, int], neutral: bool) -> Tensor | None:
        """The sums of the rule's ``finish_steps`` over the parameters with these ``keys``, if it has any."""
        self._choose_detectors()
        if not self._rule.tracks:
            return None
        stepped, total = any(taken.values()), None
        for fragment in self.fragments:
            x = fragment.read()
            if not stepped:
                self._rule.begin_round(fragment.state, x)
            for span in fragment.spans(lambda slot: taken[slot.key] if slot.key in keys else None):
                sums = self._rule.finish_steps(span.narrow(fragment.state), span.of(x), span.label, neutral)
                total = sums if total is None else total.add_(sums)
        return total

    def gossip(self, keys: Container[int], outbox: Outbox, lookahead: float) -> None:
        """Prepare and send the parameters with these ``keys``, and apply the result unless the ``outbox`` is late.

        If anything raises, the fragments of the message at fault and all later ones get nothing from gossip.

        Args:
            lookahead: the share of their last step by which the parameters are extrapolated in the message.
        """
        travelling = [fragment for fragment in self.fragments if any(slot.key in keys for slot in fragment.slots)]
        unsent: dict[Fragment, Pending] = {}
        for fragment in travelling:
            unsent[fragment] = self._prepare(fragment, keys, outbox, lookahead)
            if outbox.full or fragment is travelling[-1]:
                outbox.send(last=fragment is travelling[-1])
                for sent, pending in unsent.items():
                    sent.pending = pending
                    if not outbox.late:
                        self._apply(sent)
                unsent = {}
        if not outbox.late:
            self._align_references(travelling[0])

    def pass_round(self, keys: Container[int]) -> None:
        """End a round that sends nothing. The rule prepares the parameters with these ``keys`` as usual."""
        for fragment in self.fragments:
            if self._rule.moves_first or fragment.edits:
                x = fragment.read()
                self._streams(fragment, x, keys)
                if fragment.edits:
                    fragment.edits.record(x)

    def apply_pending(self, moving: Container[int] | None, param_groups: Groups) -> None:
        """See ``Run.apply_pending``. The messages must have arrived, unless it is ``holding``."""
        for fragment in self.fragments:
            if fragment.edits or fragment.low_precisions:
                self.catch_up(fragment, moving, param_groups, record=True)

    def catch_up(self, fragment: Fragment, moving: Container[int] | None, param_groups: Groups, record: bool) -> Tensor:
        """:meth:`apply_pending` for one fragment. Returns its parameters.

        Args:
            record: whether its edit detector must hold them afterwards. A copy without edits does so already.
        """
        pending, edits, move = fragment.pending, fragment.edits, None
        if pending is not None and edits is not None and not self.holding:
            move = self._move(fragment, edits.recorded)
        x = fragment.refresh()
        if pending is not None and edits is not None and move is not None:
            edited = edits.add_unless_edited(
                x, move if pending.edited is None else move.masked_fill_(pending.edited, 0)
            )
            self._report(fragment, move)
            fragment.write(pending.keys)
        else:
            edited = None if edits is None else edits.changed(x) if self.keeps_copies else edits.find(x)
            if pending is not None:
                fragment.pending = pending._replace(edited=pending.spared(edited))
        if edits and record and (edited is not None or not self.keeps_copies):
            edits.record(x)

        def held(slot: Slot) -> bool | None:
            return groups.paused(param_groups[slot.owner]) or (moving is not None and slot.key not in moving) or None

        if self._has_momentum:
            if edited is not None:
                stop_(fragment.state, edited, x)
            for span in fragment.spans(held):
                stop_(span.narrow(fragment.state), None, span.of(x))
        return x

    def receive_piggyback(self) -> None:
        """Take in what has arrived with the first fragment that travelled, if that is not the first to be stepped."""
        if self.fragments[0].pending is None:
            self.receive_pending([fragment for fragment in self.fragments if fragment.pending][:1])

    def receive_pending(self, fragments: Sequence[Fragment]) -> None:
        """Decode the messages that have arrived, and keep what they add to the parameters for later."""
        for fragment in fragments:
            if (pending := fragment.pending) is not None and pending.move is None:
                assert fragment.edits is not None
                move = self._decoded(fragment)[0] if self.holding else self._move(fragment, fragment.edits.recorded)
                fragment.pending = pending._replace(receive=None, move=move.clone(), raw=self.holding)

    def drop_pending(self) -> None:
        """The messages have failed."""
        for fragment in self.fragments:
            fragment.pending = None

    def record(self) -> None:
        """See ``Run.record_parameters``."""
        for fragment in self.fragments:
            if fragment.edits:
                fragment.edits.record(fragment.refresh(store=False))

    def _streams(self, fragment: Fragment, x: Tensor, keys: Container[int]) -> list[Streams]:
        """Have the rule prepare each span of the parameters with these ``keys``."""
        spans, spare = fragment.spans_of(keys), fragment.spare()
        parts = [self._rule.prepare(span.narrow(fragment.state), span.of(x), span.of(spare)) for span in spans]
        if self._rule.moves_first:
            fragment.write(keys)
        return parts

    def _prepare(self, fragment: Fragment, keys: Container[int], outbox: Outbox, lookahead: float) -> Pending:
        x = fragment.read()
        streams = _joined(self._streams(fragment, x, keys))
        edits = fragment.edits if outbox.late else None
        if edits and lookahead:  # its copy is from before the step
            streams = Streams([edits.extrapolate(x, lookahead, fragment.spare())])
        chosen = [k for k, slot in enumerate(fragment.slots) if slot.key in keys]
        receive = outbox.add(fragment, streams, None if len(chosen) == len(fragment.slots) else chosen)
        if edits and not lookahead:
            edits.record(x)
        return Pending(keys, receive)

    def _apply(self, fragment: Fragment) -> None:
        assert fragment.pending is not None
        x, keys = fragment.read(), fragment.pending.keys
        self._report(fragment, self._move(fragment, x, add=True))
        fragment.write(keys)
        if fragment.edits:
            fragment.edits.record(x)

    def _report(self, fragment: Fragment, move: Tensor) -> None:
        if self._on_move is not None:
            self._on_move(fragment, move)

    def _move(self, fragment: Fragment, x: Tensor, add: bool = False) -> Tensor:
        """End a fragment's pending message, which was prepared at ``x``. Returns what it adds to the parameters.

        Args:
            add: whether to add that to ``x`` at once, for a message that is not late.
        """
        pending = fragment.pending
        assert pending is not None
        moves, spans = self._decoded(fragment), fragment.spans_of(pending.keys)
        if pending.receive is None and not pending.raw:
            return moves[0]
        if self.correction:
            self.correction.follow(fragment, moves[0], self._rule.thinning)
        apply = self._rule.apply_and_add if add else self._rule.apply
        if spans[0].columns is None:
            return apply(fragment.state, x, moves)
        total = torch.zeros_like(x)
        for span in spans:
            span.of(total).copy_(apply(span.narrow(fragment.state), span.of(x), [*map(span.of, moves)]))
        return total

    def _decoded(self, fragment: Fragment) -> list[Tensor]:
        """End a fragment's pending message, and return its moves, each as wide as the fragment."""
        pending, fragment.pending = fragment.pending, None
        assert pending is not None
        if pending.receive is None:
            assert pending.move is not None
            return [pending.move]
        moves, spans = pending.receive(), fragment.spans_of(pending.keys)
        if self._overlap and not any(other.pending and other.pending.receive for other in self.fragments):
            self._align_references(fragment)
        if spans[0].columns is None:
            return moves
        wide = [self._layout.zeros(fragment.flat.width) for _ in moves]
        for move, rows in zip(moves, wide, strict=True):
            targets = [span.of(rows) for span in spans]
            copy_all(targets, move.split([target.shape[1] for target in targets], 1))
        return wide

    def _align_references(self, travelled: Fragment) -> None:
        """Fragments that are frozen as a whole start their references when the others do."""
        for fragment in self.fragments:
            if fragment.references and travelled.references and fragment is not travelled:
                fragment.references.keep_up_with(travelled.references)

    def _choose_detectors(self) -> None:
        detectors = [fragment.edits for fragment in self.fragments if fragment.edits and not self.keeps_copies]
        EditDetector.keep_copies_where_edited(detectors)


def _joined(parts: Sequence[Streams]) -> Streams:
    """The streams of several spans, end to end."""
    if len(parts) == 1:
        return parts[0]
    return Streams(*([torch.cat(same, 1) for same in zip(*kind, strict=True)] for kind in zip(*parts, strict=True)))
