"""Takes the inner optimizer's step through the fragments of a model."""

from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.inner.optimizer import Closure
from torchdecopt.engine.params.layout import Groups, Layout, Slot
from torchdecopt.engine.params.views import plain
from torchdecopt.engine.stepwise.chunk import ParamChunk, smallest_chunks
from torchdecopt.engine.stepwise.fragment import Fragment
from torchdecopt.engine.stepwise.model import FragmentedModel
from torchdecopt.engine.stepwise.rule import Step, StepwiseRule
from torchdecopt.flat import same_strides


class StepPlan(NamedTuple):
    """One inner step.

    Attributes:
        keys: of the trainable parameters.
        passed_over: those that have no gradient on any worker. Only a tracker steps them.
        taken: their steps in this round, this one included.
        first, last: whether it is the round's first, and whether gossip follows.
        scale: a GradScaler's factor on the gradients.
        closure: the user's, if one was given.
    """

    keys: Container[int]
    passed_over: Container[int]
    taken: Mapping[int, int]
    first: bool
    last: bool
    scale: Tensor | None
    groups: Groups
    peak_lr: float
    closure: Closure | None


class Stepper:
    """Brings each fragment up to date, corrects its gradient, and has the optimizer step on that.

    Attributes:
        weights: ``[workers, 1]``, factors on the gradients.
    """

    def __init__(self, model: FragmentedModel, rule: StepwiseRule[Any], layout: Layout, overlap: bool) -> None:
        self._model, self._correction = model, model.correction
        self._rule, self._layout, self._overlap = rule, layout, overlap
        self.weights: Tensor | None = None
        self._chunks = smallest_chunks(model.fragments, layout, model.scratch)
        self._everything = ParamChunk(model.fragments, layout, model.scratch)
        model.scratch.reserve(directions=max(chunk.size for chunk in self._chunks))

    @property
    def needs_directions(self) -> bool:
        """False if the user's optimizer can step on the parameters' own gradients, just as it would alone."""
        return bool(self._rule.corrects or self._correction or self.weights is not None or not self._rule.inner.direct)

    def chunks(self) -> list[ParamChunk]:
        """What the inner optimizer steps in one call: as little as it allows."""
        inner = self._rule.inner
        if not inner.separable:
            return [self._everything]
        # An optimizer allocates its state in its first step. On a CPU, doing so between the temporaries of other
        # chunks leaves holes in the heap, which can add up to a model copy.
        if self._layout.device.type == "cpu" and not self.needs_directions and not any(inner.state.live.values()):
            return [self._everything]
        return self._chunks

    def step(self, plan: StepPlan, at_rate: Callable[[], AbstractContextManager[None]]) -> None:
        """Take an inner step. Each call of the optimizer is made inside ``at_rate()``, which may change its ``lr``."""
        inner, chunks = self._rule.inner, self.chunks()
        # Apply a late message and take in edits, which _before_step does otherwise. It is done for all fragments in one
        # go, since each inner step would push the decoder's memory from the cache.
        if not self.needs_directions:
            self._model.apply_pending(None, plan.groups)
        for chunk in chunks:
            # Left to itself, torch steps whatever has a gradient, frozen or not.
            slots = [slot for slot in chunk.slots if slot.key in plan.keys or not self.needs_directions]
            if self.needs_directions and not self._rule.corrects:
                slots = [slot for slot in slots if slot.key not in plan.passed_over]
            directions = chunk.directions() if self.needs_directions else None
            grads = {slot.key: slot.grad() for slot in slots if directions}
            gradient = self._for_pieces(chunk, slots, directions)
            for fragments in [chunk.fragments] if gradient is None else [[one] for one in chunk.fragments]:
                if directions is not None:
                    for fragment in fragments:
                        self._before_step(fragment, plan, grads, directions)
                with at_rate():
                    if gradient is not None:
                        inner.step_piece(slots[0], fragments[0].pieces[0], gradient, plan.groups)
                    else:
                        own = None if directions is None else [directions[slot.key] for slot in slots]
                        closure = plan.closure and (partial(self._evaluate_again, plan, directions), plan.closure[1])
                        inner.step(slots, own, plan.groups, len(chunks) == 1, closure)
                for fragment in fragments:
                    fragment.commit()
                    if fragment.edits and not plan.last:
                        fragment.edits.record(fragment.read())
        if self._correction:
            self._correction.count_step()

    def _for_pieces(
        self, chunk: ParamChunk, slots: Sequence[Slot], directions: Mapping[int, Tensor] | None
    ) -> Tensor | None:
        """If ``chunk`` is one large parameter that can be stepped a fragment at a time, the gradient to step on."""
        if (
            len(chunk.fragments) == 1
            or len(chunk.slots) > 1
            or not slots
            or not self._rule.inner.can_step_pieces(slots[0])
        ):
            return None
        gradient = slots[0].param.grad if directions is None else directions[slots[0].key]
        if gradient is None or gradient.layout != torch.strided:
            return None
        return gradient if same_strides(plain(gradient), plain(slots[0].stepped)) else None

    def _before_step(
        self,
        fragment: Fragment,
        plan: StepPlan,
        grads: Mapping[int, Tensor | None],
        directions: Mapping[int, Tensor],
    ) -> None:
        """Bring a fragment up to date, and have the rule fill its ``directions``."""
        # Under overlap, the lookahead needs the parameters from before the step.
        rule, x = self._rule, self._model.catch_up(fragment, None, plan.groups, record=self._overlap)
        if plan.first:
            rule.begin_round(fragment.state, x)

        def label(slot: Slot) -> tuple[int, int] | None:
            return (plan.taken[slot.key], slot.owner * rule.reads_groups) if slot.key in plan.keys else None

        if not (spans := fragment.spans(label)):
            return
        g = self._gradients(fragment, plan, grads, directions)
        if self._correction:
            self._correction.note(fragment, g)
            self._correction.add_to(fragment, g)
        if rule.corrects:
            for span in spans:
                step = Step(span.label[0], plan.groups[span.label[1]], plan.peak_lr)
                rule.before_step(span.narrow(fragment.state), span.of(x), span.of(g), step)
            fragment.write(plan.keys, commit=False)
        fragment.write_gradients(directions, plan.keys)

    def _gradients(
        self, fragment: Fragment, plan: StepPlan, grads: Mapping[int, Tensor | None], directions: Mapping[int, Tensor]
    ) -> Tensor:
        g = fragment.gradients(grads, directions)
        if plan.scale is not None:
            g /= plan.scale.reshape(())
        return g if self.weights is None else g.mul_(self.weights)

    @torch.no_grad()
    def _evaluate_again(self, plan: StepPlan, directions: Mapping[int, Tensor] | None) -> Any:
        """For an optimizer that has moved the parameters and calls the closure there, as SAM does. Returns the loss."""
        if self._rule.corrects:
            raise ValueError(
                "this optimizer takes several gradients in a step, and a tracker can follow only one; pass "
                "method=DecentralizedSGD"
            )
        assert plan.closure is not None
        for fragment in self._model.fragments:
            fragment.commit()
        with torch.enable_grad():
            loss = plan.closure[0]()
        grads = {slot.key: slot.grad() for slot in self._layout.slots}
        if directions is not None:
            for fragment in self._model.fragments:
                g = self._gradients(fragment, plan, grads, directions)
                if self._correction:
                    self._correction.add_to(fragment, g)
                fragment.write_gradients(directions, plan.keys)
        return loss
