"""The minibatch engine: each call of ``step()`` is one inner step, and every so many end with gossip."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine.driver import undone_on_failure
from torchdecopt.engine.inner.optimizer import Closure
from torchdecopt.engine.membership import joining
from torchdecopt.engine.options import RunOptions, thins_gossip
from torchdecopt.engine.params import groups
from torchdecopt.engine.params.buffers import Buffers
from torchdecopt.engine.params.layout import Groups, Layout
from torchdecopt.engine.serialization import resuming
from torchdecopt.engine.serialization.saved import Saved
from torchdecopt.engine.state import flatten, with_rows
from torchdecopt.engine.stepwise import model_state, positions, refusals, succession, uneven
from torchdecopt.engine.stepwise.cadence import Cadence
from torchdecopt.engine.stepwise.cross_check import CrossCheck
from torchdecopt.engine.stepwise.dispatcher import Dispatcher
from torchdecopt.engine.stepwise.fragment import Fragment
from torchdecopt.engine.stepwise.inbox import Inbox
from torchdecopt.engine.stepwise.model import FragmentedModel
from torchdecopt.engine.stepwise.outbox import Arrival, Outbox
from torchdecopt.engine.stepwise.progress import Progress
from torchdecopt.engine.stepwise.rescaling import Rescaling
from torchdecopt.engine.stepwise.rule import StepwiseRule
from torchdecopt.engine.stepwise.stepper import Stepper, StepPlan
from torchdecopt.errors import GossipError
from torchdecopt.network.mixing.poll import Polls, Questions
from torchdecopt.network.topology import Topology


class StepwiseDriver(succession.StepwiseRun):
    """Decides what each call does, and leaves the arithmetic to a ``Stepper`` and a ``FragmentedModel``.

    Attributes:
        joined: the ``join()`` block in force.
    """

    stepper: Stepper
    cadence: Cadence

    def __init__(
        self, name: str, rule: StepwiseRule[Any], param_groups: Groups, buffers: Buffers, options: RunOptions
    ) -> None:
        outer_momentum, thin = rule.settings.get("outer_momentum", 0), thins_gossip(options.bits, options.overlap)
        self.rescaling = Rescaling(rule.inner.adapter, options.rescale, outer_momentum, thin)
        refusals.require_served(name, rule, options)
        self.progress, self.cadence, self._cross_check = Progress(), Cadence(options), CrossCheck(self)
        self.joined: joining.Join | None = None
        before = succession.Succession(buffers.module, param_groups)
        super().__init__(name, rule, param_groups, buffers, options)
        self._require_fit()
        before.hand_over(self)

    @property
    def local_steps(self) -> int:
        return self.rule.steps

    @property
    def steps(self) -> int:
        return self.mixer.tally.rounds * self.rule.steps + self.progress.phase

    @property
    def lr_factor(self) -> float:
        return self.rescaling.factor

    @lr_factor.setter
    def lr_factor(self, factor: float) -> None:
        self.rescaling.factor = factor

    def _require_fit(self) -> None:
        self.cadence.require_fit(self._dispatcher.contents)

    def _step(self, closure: Callable[..., Any] | None, scale: Tensor | None, overflow: bool) -> Any:
        """Take one inner step unless its gradients overflowed, and the round's gossip if that step was its last."""
        keys, loss, progress = self.follow_parameters(), None, self.progress
        if closure is not None:
            with undone_on_failure(self.buffers.checkpoint()), torch.enable_grad():
                loss = closure()
            keys = self.follow_parameters()  # the closure may have frozen or unfrozen some
        if not keys:
            return loss
        self.buffers.require_holding(self.layout.params)
        if self.options.bits is not None and not self.roster.changing:
            self._require_fit()  # the parameters that are trained may have changed
        trainable, last = set(keys), progress.phase + 1 >= self.rule.steps
        self.model.holding &= self.steps < self.cadence.due
        if self.cadence.auto is not None:
            self.cadence.auto.begin_step()
        self.stepper.weights = self.weighting.factors(self.layout, self.joined.heaviest if self.joined else None)
        passed_over = self._cross_check.missing.note(trainable, self.steps)
        if scale is not None and not self.stepper.needs_directions:
            groups.unscale(self.groups, scale)
            scale = None
        with undone_on_failure(self.record_parameters):
            if overflow or all(slot.param.grad is None for slot in self.layout.slots if slot.key in trainable):
                self._inbox.apply_due(self.layout.keys)
            else:
                with self._cross_check.common_rate.in_force(self.groups):
                    self._inner_step(trainable, passed_over, scale, last, closure and (closure, loss))
        if scale is not None:  # only after the step has read them, since a gradient in half precision loses digits
            groups.unscale(self.groups, scale)
        progress.phase += 1
        progress.trainable |= trainable
        self.grad_evals, self.parameters.last_trained = self.grad_evals + 1, keys
        if last:
            self._end_round(left=False, overflow=overflow)
        return loss

    def _inner_step(
        self, keys: set[int], passed_over: set[int], scale: Tensor | None, last: bool, closure: Closure | None
    ) -> None:
        inner, first = self.rule.inner, not self.progress.stepped
        self._inbox.before_step()
        self.progress.count(keys)
        if first:
            inner.begin_round()
        peak_lr = self.parameters.peak_lr or 0.0
        plan = StepPlan(keys, passed_over, self.progress.taken, first, last, scale, self.groups, peak_lr, closure)
        with nullcontext() if self.stepper.needs_directions else self._cross_check.missing.as_zeros(keys, inner):
            self.stepper.step(plan, lambda: inner.lengthened(self.rescaling.in_force(self.rule), self.groups))
        self._inbox.finish()

    def _end_round(self, left: bool, overflow: bool) -> None:
        """Gossip. A rank that has ``left`` a join has taken no step."""
        progress, join = self.progress, self.joined
        # A rank that has left a join cannot know what the others freeze, so there every parameter travels.
        part = self.layout.only(self.layout.keys if join else progress.trainable)
        if not left and part is not self.layout:
            self.record_parameters()
        if self.model.holding and self.cadence.may_send:  # it is due before the next leaves, even without a step
            self.apply_pending(part.keys)
        elif left or part is not self.layout:
            self._inbox.apply_due(part.keys)
        recorded = False
        try:
            presence, stepped = None, progress.stepped
            if join is not None and join.thinned:
                presence = self.layout.zeros(1) + (stepped or not left)
                uneven.remember_corrections(join, self.model)
            if join is not None:
                join.before_round(left, progress.trainable)
            if not stepped:
                self.rule.inner.begin_round()
            neutral = stepped or overflow or (left and presence is None)
            self.take_round(part, partial(self._gossip, part, presence, neutral, stepped and not overflow, left))
            recorded = part is self.layout and bool(self.members.workers)
        finally:
            if not recorded:
                self.record_parameters()
            progress.next_round(sent=not self.cadence.silent)

    def _gossip_round(self, part: Layout, gossip: Callable[[], None]) -> None:
        with self.buffers.looked_up_once():
            super()._gossip_round(part, gossip)

    def _gossip(self, part: Layout, presence: Tensor | None, neutral: bool, stepped: bool, left: bool) -> None:
        model, keys, cadence, dispatcher = self.model, set(part.keys), self.cadence, self._dispatcher
        if self.rule.inner.alone:
            self.record_parameters()
            return self._keep(self._new_polls(left))
        self._cross_check.compare_batches(part, stepped)
        self.rule.plan_round(model.finish_steps(keys, self.progress.taken, neutral))
        # A rank that has left a join takes no steps, so the cadence goes by the steps of whole rounds.
        step = (self.mixer.tally.rounds + 1) * self.rule.steps
        dispatcher.take_stock()
        sends = cadence.sends(dispatcher.contents, step)
        dispatcher.follow_cadence()
        if sends:
            self.rescaling.sample(stepped)
            hops = len(self.mixer.routes(self.rule.gossip)) if presence is None else 1
            in_label = self._cross_check.before_message(step, hops, self.joined is not None, left)
            uneven.pause_gradient_correction(self.joined, model)
            polls, cargo = self._new_polls(left), dispatcher.cargo(part, in_label)
            arrived = partial(self._arrived, polls)
            outbox = Outbox(self, part, self.rule.gossip, polls, presence, model.scratch, cargo, arrived)
            self._inbox.expect(outbox)
            model.gossip(keys, outbox, self._lookahead() if outbox.late and outbox.paired else 0.0)
            cadence.sent(dispatcher.contents, step)
            model.holding = outbox.late and cadence.lag > 1
        else:
            model.pass_round(keys)
            cadence.passed()
        self.rule.end_round()

    def _lookahead(self) -> float:
        """When a late message is used, the optimizer's momentum will have repeated a share of the last step.

        Half of one step's share did best: the rest is stale noise.
        """
        if not self.rule.sends_parameters or not all(p.requires_grad for p in self.layout.params):
            return 0.0
        return self.rule.inner.adapter.momentum(self.groups[0]) / 2

    def _new_polls(self, left: bool) -> Polls:
        polls = self.new_polls()
        if self.joined is not None:
            self.joined.ask(polls, left)
        return polls

    def _keep(self, polls: Polls) -> None:
        if self.joined is not None:
            self.joined.hear(polls)
        self.polls = polls.under_way

    def _arrived(self, polls: Polls, arrival: Arrival) -> None:
        self._inbox.receive(arrival, polls)
        if (auto := self.cadence.auto) is not None:  # each replica has its own timings
            auto.proposal = self.roster.of_first_replica(auto.proposal)
        self._keep(polls)

    def await_message(self) -> None:
        with torch.inference_mode(False), torch.no_grad():  # a validation loop may be the one to ask
            self._inbox.wait()
            self.model.receive_pending(self.model.fragments)

    def drop_message(self) -> None:
        with suppress(GossipError):
            self._inbox.wait()

    @torch.no_grad()
    def apply_pending(self, moving: Sequence[int]) -> None:
        self.model.holding = False
        self._inbox.apply_due(moving)

    @torch.no_grad()
    def record_parameters(self) -> None:
        self.model.record()

    @contextmanager
    def join(self) -> Iterator[None]:
        """See ``DecentralizedOptimizer.join``."""
        if self.roster.changing:
            raise RuntimeError("join() needs a fixed set of workers; here one that has no more data simply leaves")
        if self.joined is not None:
            raise RuntimeError("join() is already in force; do not nest it")
        resuming.settle(self)
        self.follow_parameters()
        self.await_message()
        self.joined = uneven.new_join(self, self._serve)
        try:
            with self.joined.block():
                yield
            if self.joined.uneven:
                uneven.reunite(self.joined, self.model, self.layout)
                self._cross_check.unite_masks(joined=True)
        finally:
            self.joined = None
            uneven.pause_gradient_correction(None, self.model)
            self.polls.pop(joining.POLL, None)

    @torch.no_grad()
    def _serve(self) -> None:
        """Take part in a round as a rank that has left a join."""
        self.follow_parameters()
        self._end_round(left=True, overflow=False)
        self.apply_pending(self.layout.keys)  # with nothing to compute meanwhile, wait at once

    def regraph(self, graph: Topology) -> None:
        super().regraph(graph)
        self.rescaling.regraph(self.mixer.topology)

    def values(self) -> Iterator[Tensor]:
        for fragment in self.model.fragments:
            with torch.no_grad():
                x = fragment.refresh(store=False)
            yield x

    def corrections(self) -> list[Tensor]:
        return [h for fragment in self.model.fragments if (h := self.rule.correction(fragment.state)) is not None]

    def set_corrections(self, corrections: Sequence[Tensor]) -> None:
        for own, h in zip(self.corrections(), corrections, strict=True):
            own.copy_(h)

    def correction(self) -> Tensor | None:
        whole: list[Tensor] = []
        for fragment, h in zip(self.model.fragments, self.corrections(), strict=False):
            fragment.placement.put(h, whole, h.device)
        return torch.stack(whole) if whole else None

    @contextmanager
    def keeping_state(self, rows: Tensor) -> Iterator[None]:
        model, entries = self.model, self.rule.state_dict()
        kept = [(tensor, tensor[rows]) for fragment in model.fragments for tensor in flatten(fragment.state).values()]
        yield
        if self.model is model:
            self.rule.load_state_dict(with_rows(self.rule.state_dict(), rows, entries))
            for tensor, own in kept:
                tensor.index_copy_(0, rows, own)

    def tuning(self) -> dict[str, float | None]:
        lr, values = self.groups[0].get("lr"), self.rule.tuning()
        lam = {"lam": values.pop("lam")} if "lam" in values else {}
        factor = self.rescaling.in_force(self.rule) if self.options.rescale else None
        cadence = self.cadence.tuning(self._dispatcher.contents)
        return {**lam, "lr": None if lr is None else float(lr), **values, "lr_factor": factor, **cadence}

    def _init_state(self) -> None:
        for name in ("model", "stepper", "_dispatcher", "_inbox"):  # so that two states are never held at once
            vars(self).pop(name, None)
        self.compression.caches = ()
        self.rule.restart()
        self._cross_check.restart()
        on_move = None if self.rule.inner.adapter.known or self.rule.inner.adapter.elementwise else self._move_positions
        codec = self.compression.codec
        self.model = model = FragmentedModel(self.rule, self.layout, codec, self.options, self.accelerated, on_move)
        self.stepper = Stepper(model, self.rule, self.layout, self.options.overlaps)
        caches = [fragment.references for fragment in model.fragments if fragment.references]
        self.compression.bind(caches, [fragment.pieces for fragment in model.fragments], self.layout.sizes)
        self.progress.follow(self.layout)
        self._dispatcher = Dispatcher(self, model, self.cadence, self.rescaling)
        self._inbox = Inbox(self, model, self._dispatcher, self.rescaling)
        if self.joined is not None:
            self.joined.vectors_before = None

    def _move_positions(self, fragment: Fragment, move: Tensor) -> None:
        positions.follow(self.rule.inner, fragment, move, self.groups, self.steps)

    def _state_entries(self) -> dict[str, Any]:
        return {
            **self.rule.state_dict(),
            **self.progress.state_dict(),
            **self.rescaling.state_dict(),
            **self._dispatcher.state_dict(),
            **self._cross_check.state_dict(),
            **model_state.state_dict(self.model, self.layout, self.layout.intact(self.groups)),
            **self._inbox.state_dict(),
            **succession.state_dict(self),
        }

    def _state_loader(self, saved: Saved, layout: Layout) -> Callable[[], None]:
        loaders = [self.progress.loader(saved, layout), self.rescaling.loader(saved, layout)]
        loaders += [self._cross_check.loader(saved), succession.loader(saved, self)]
        if saved.whole:
            # Under another budget or recipe, a run may gain or lose its slow momentum or drift. They then start afresh.
            setup = self.setup()
            alike = all(saved.setup.get(name) == setup.get(name) for name in ("slow_momentum", "drift_gain"))
            own = {key: 0.0 if isinstance(value, Tensor) else value for key, value in self.rule.state_dict().items()}
            entries = saved.like(own, layout.zeros(1)) if alike else {}
            fill = model_state.loader(saved, self.rule if alike else None, layout)
            dispatch, expect = Dispatcher.loader(saved, self.cadence, layout), Inbox.loader(saved, layout)
            loaders += [lambda: self.rule.load_state_dict(entries), lambda: fill(self.model)]
            loaders += [lambda: dispatch(self._dispatcher), lambda: expect(self._inbox)]

        def load() -> None:
            for load_part in loaders:
                load_part()

        return load

    def _may_shrink(self) -> bool:
        return not self.steps and self.joined is None

    def _saved_polls(self) -> dict[str, Questions]:
        return {name: questions for name, questions in self.polls.items() if name != joining.POLL}

    def __getstate__(self) -> dict[str, Any]:
        self.await_message()
        return vars(self)
