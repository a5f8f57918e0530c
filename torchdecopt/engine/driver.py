"""Runs a rule: commits a round or discards it, and follows what the user changes between steps."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine import groups, joining, startup
from torchdecopt.engine.buffers import Buffers
from torchdecopt.engine.edits import Edits
from torchdecopt.engine.layout import Groups, Layout, require_rows, trainable_keys, unique_parameters
from torchdecopt.engine.link import Fault, Link
from torchdecopt.engine.objective import ClosureGradient, LossGradient, Objective
from torchdecopt.engine.rule import Context, Rule
from torchdecopt.engine.state import S, State, at_rest, flatten, has_inertia, map_vectors, with_vectors_of
from torchdecopt.engine.work import Scope, StepwiseWork
from torchdecopt.network.mixer import Mixer
from torchdecopt.network.poll import Polls, Questions


class Driver:
    """Holds a run's state, and is the only one to change it. Building one is a collective.

    The state spans every parameter that has been trained. A round sees only the columns of those that were
    trainable in it, so freezing loses nothing. A parameter that is new to the run, or was cast or moved,
    restarts the rule.

    Attributes:
        thawed: with local steps, the keys of the parameters that were trainable at a step of this round.
        last_trained: the keys of those that were trainable at the last step.
        peak_lr: the largest ``lr`` that the groups were built with, have had, or are scheduled to have.
    """

    def __init__(
        self, name: str, rule: Rule[Any], param_groups: Groups, buffers: Buffers, sync: bool, raises: bool
    ) -> None:
        self.name, self.rule, self.groups, self.buffers, self._raises = name, rule, param_groups, buffers, raises
        self.backend = backend = rule.backend
        self.stepwise = rule.work if isinstance(rule.work, StepwiseWork) else None
        params, self._first_buffers = [p for _, p in unique_parameters(param_groups)], self._buffer_shapes()
        changeable = {
            "requires_grad flags": [p.requires_grad for p in params],
            "buffer shapes": list(self._first_buffers.values()),
        }
        with backend.naming_collectives("an optimizer's constructor"):
            startup.require_same_order(backend, param_groups, buffers)
            self.mixer = Mixer(backend, name, {**self.setup(), **changeable, "sync": sync})
            require_rows([*params, *buffers.saved().values()], backend)
            if sync:
                startup.start_from_worker_0(backend, param_groups, buffers)
        self.grad_evals = torch.zeros(len(backend.workers), dtype=torch.float64, device="cpu")
        self.fault: Fault | None = None
        self.thawed: set[int] = set()
        self.last_trained: list[int] = []
        self.peak_lr = max(groups.peak_lr(param_groups), rule.work.announced_lr) if "lr" in param_groups[0] else None
        self.closure: ClosureGradient | None = None
        self._join: joining.Join | None = None
        self._compared = False
        self._interruption = ""
        self.restart(Layout(param_groups, backend))

    # What the run is.

    def setup(self) -> dict[str, Any]:
        """All that the ranks, and a saved state and its loader, must agree on."""
        params = [p for _, p in unique_parameters(self.groups)]
        return {
            "method": self.name,
            "wrapper": self.rule.wrapper,
            "topology": repr(self.backend.topology),
            "parameter shapes": [str(tuple(p.shape[self.backend.stacked :])) for p in params],
            "parameter dtypes": [str(p.dtype) for p in params],
            "local_steps": str(self.stepwise and self.stepwise.steps),
            **{name: "automatic" if value is None else str(value) for name, value in self.rule.settings.items()},
        }

    @property
    def started(self) -> bool:
        """Whether a step has been taken."""
        return bool(self.mixer.tally.rounds or (self.stepwise and self.stepwise.phase))

    def context(
        self, part: Layout | None = None, gradient: LossGradient | None = None, presence: Tensor | None = None
    ) -> Context:
        """What the rule may use in a round on ``part`` of the parameters, or to describe itself between rounds."""
        part, rounds = part or self.layout, self.mixer.tally.rounds
        regulariser = partial(part.prox, self.groups) if groups.composite(self.groups) else None
        polls = Polls(self.backend.topology, self.polls)
        return Context(
            Objective(gradient or _no_gradient, regulariser, part.eps, (rounds, 0)),
            Link(self.mixer, polls, self.buffers, self._raises, presence),
            Scope(part, self.groups, self.peak_lr),
            rounds,
        )

    def restart(self, layout: Layout, rule: Rule[Any] | None = None) -> None:
        """Start the rule, or another, afresh from the parameters. The inner optimizer keeps its state."""
        self.rule = rule or self.rule
        self.rule.work.bind(layout)
        self.thawed &= set(layout.keys)
        self.adopt(layout, self.rule.init(layout.read()), {})

    def adopt(self, layout: Layout, state: State, polls: dict[str, Questions]) -> None:
        """Go on from ``state``, with the parameters as they are now."""
        self.layout, self.state, self.polls = layout, state, polls
        watched = has_inertia(state) or (self.stepwise is not None and has_inertia(self.stepwise.progress))
        self._edits = Edits(layout) if watched else None
        self._before_thinning: State | None = None

    def following_edits(self, state: S) -> S:
        """``state`` as the next step will find it, given what the user has set since the last."""
        edited = self._edits.found() if self._edits and self.layout.intact(self.groups) else None
        return state if edited is None else at_rest(state, edited, self.layout.read())

    # Steps.

    def closure_round(self, closure: Callable[..., Any]) -> Any:
        """Take a whole round, and return the closure's first loss."""
        if not (keys := self._prepare()):
            with torch.enable_grad():
                return closure()
        self._rest(keys)
        part = self.layout.only(keys)
        self.closure = gradient = ClosureGradient(closure, part, self.groups, self.buffers)
        try:
            self._round(self.context(part, gradient))
        finally:
            self.closure = None
        self.grad_evals = self.grad_evals + gradient.counts
        self.last_trained = keys
        return gradient.loss

    def local_step(self, closure: Callable[..., Any] | None, scale: Tensor | None, overflow: bool) -> Any:
        """Take one inner step unless its gradients overflowed, and the round if that step was its last."""
        work, keys, loss = self.stepwise, self._prepare(), None
        assert work is not None
        if closure is not None:
            with _undone_on_failure(self.buffers.checkpoint()), torch.enable_grad():
                loss = closure()
            keys = self._prepare()  # the closure may say whose turn it is
        if not keys:
            return loss
        self.buffers.require_holding(self.layout.params)
        self._rest(self.layout.keys)
        if not overflow:
            work.step(self.rule.aim(self.state), Scope(self.layout.only(keys), self.groups, self.peak_lr), scale)
            self._forget_edits()
        work.phase += 1
        self.grad_evals = self.grad_evals + 1
        self.thawed.update(keys)
        self.last_trained = keys
        if work.phase >= work.steps:
            self._end_local_round(left=False, overflow=overflow)
        return loss

    @contextmanager
    def join(self) -> Iterator[None]:
        """See ``DecentralizedOptimizer.join``."""
        if self.stepwise is None:
            raise RuntimeError("join() is for the local_steps style; with a closure, take equally many rounds")
        if self._join is not None:
            raise RuntimeError("join() is already in force; do not nest it")
        self._prepare()
        self._join = joining.Join(self.mixer, self._serve, self.layout.zeros(1))
        try:
            with self._join.block():
                yield
            if self._join.thinned:
                self._reunite(self._join)
        finally:
            self._join = self._before_thinning = None
            self.polls.pop(joining.POLL, None)

    # What the user may have changed.

    def _prepare(self) -> list[int]:
        """Follow the parameters' flags, dtypes and devices, and the schedule; return the trainable keys."""
        keys = trainable_keys(self.groups)
        for slot in self.layout.slots:
            slot.catch_up()
        known, wanted = set(self.layout.keys), set(keys)
        # Before the first step there is nothing to lose, and no state is kept for what has been frozen since.
        shrunk = keys and wanted < known and not self.started and self._join is None
        if shrunk or not wanted <= known or not self.layout.intact(self.groups):
            count = len(unique_parameters(self.groups))
            kept = [key for key in known if key < count and not shrunk]
            self.restart(Layout(self.groups, self.backend, sorted({*keys, *kept})))
        if self.peak_lr is not None:
            self.peak_lr = max(self.peak_lr, groups.peak_lr(self.groups))
        return keys

    def _rest(self, moving: Sequence[int]) -> None:
        """Stop all momentum where the user has set a value, where ``lr`` is 0, and outside the ``moving`` keys."""
        if self._edits is None:
            return
        stopped = {k for k, group in enumerate(self.groups) if self.peak_lr is not None and not group["lr"]}
        awake = set(moving)
        held = [float(slot.owner in stopped or slot.key not in awake) for slot in self.layout.slots]
        entries = self._edits.found()
        if any(held):
            mask = torch.as_tensor(self.layout.spread(held), device=self.layout.device) > 0
            entries = mask if entries is None else entries | mask
        if entries is not None:
            x = self.layout.read()
            self.state = at_rest(self.state, entries, x)
            if self.stepwise is not None:
                self.stepwise.progress = at_rest(self.stepwise.progress, entries, x)
            self._forget_edits()

    def _forget_edits(self) -> None:
        if self._edits is not None:
            self._edits.forget()

    # Rounds.

    @torch.no_grad()
    def _serve(self) -> None:
        self._prepare()
        self._end_local_round(left=True, overflow=False)

    def _reunite(self, join: joining.Join) -> None:
        """After a join in which some ranks trained on without the others."""
        if self._before_thinning is not None:  # all have data again, so the corrections among all hold again
            self.state = with_vectors_of(self.state, self._before_thinning)
        for slot, trained in zip(self.layout.slots, join.trained_anywhere(self.layout.keys), strict=True):
            if trained and slot.lagging:  # a rank may have left during another parameter's turn
                slot.overwrite(slot.value())

    def _end_local_round(self, left: bool, overflow: bool) -> None:
        work, join = self.stepwise, self._join
        assert work is not None
        # A rank that has left a join cannot know what the others freeze, so there every parameter travels.
        keys = self.layout.keys if join else sorted(self.thawed)
        if left or len(keys) < len(self.layout.slots):
            self._rest(keys)
        try:
            thinned = join is not None and join.thinned
            if join and thinned:
                self._before_thinning = self._before_thinning or self.state
                join.trained |= self.thawed
            stepped = work.close(self.rule.aim(self.state), neutral=overflow or (left and not thinned))
            presence = self.layout.zeros(1) + (stepped or not left) if thinned else None
            context = self.context(self.layout.only(keys), presence=presence)
            if join:
                if not left:
                    join.announce()
                join.ask(context.link.polls, left)
            self._round(context)
            if join:
                join.hear(context.link.polls)
        finally:
            work.open()
            self.thawed = set()

    def _round(self, context: Context) -> None:
        """Run the rule, and commit all of its round or none."""
        layout, part, number = self.layout, context.scope.layout, context.rounds + 1
        if not self._compared:  # a wrapper comes after the constructor's own comparison
            with self.backend.naming_collectives(f"the start of round {number} of {self.mixer.name}"):
                self.backend.agree(self.setup(), round=number)
            self._compared = True
        x, state = part.read(), self.state
        if part is not layout:
            state = map_vectors(state, lambda key, rows: layout.narrow(rows, part))
        undo: list[Callable[[], None]] = [partial(part.write, x), self.buffers.checkpoint()]
        if self.stepwise is None:  # local steps are taken before the round, and stand
            undo.append(self.rule.work.checkpoint())
        try:
            with _undone_on_failure(*undo), self.mixer.round(*self._subject(part)):
                state, new = self.rule.round(state, x, context)
                part.write(new if self.stepwise is None else self.rule.centre(state, new, context))
        except BaseException as error:
            self._interruption = f"again, after {type(error).__name__}"
            raise
        if part is not layout:
            before = flatten(self.state)
            state = map_vectors(state, lambda key, rows: layout.widen(rows, part, before[key]))
        self.state, self.polls, self._interruption = state, context.link.polls.under_way, ""
        self.fault = self.fault or context.link.fault
        self._forget_edits()

    def _buffer_shapes(self) -> dict[str, str]:
        return {name: str(tuple(b.shape[self.backend.stacked :])) for name, b in self.buffers.shared().items()}

    def _subject(self, part: Layout) -> tuple[str, str]:
        """What a round's messages are about, and a note on whatever is unusual about that."""
        if self.backend.world_size == 1:
            return "", ""
        shapes = self._buffer_shapes()
        mark = zlib.crc32(repr(([(slot.key, slot.shape) for slot in part.slots], list(shapes.values()))).encode())
        notes = [f"buffer {name} now has shape {shape}" for name, shape in shapes.items() - self._first_buffers.items()]
        if frozen := sorted(set(range(len(unique_parameters(self.groups)))) - set(part.keys)):
            notes.append(f"parameters {', '.join(map(str, frozen))} are frozen")
        subject = f"{len(part.slots)} parameters and {len(shapes)} buffers of layout {mark:08x}"
        return subject, "; ".join(filter(None, [self._interruption, *notes]))


@contextmanager
def _undone_on_failure(*undo: Callable[[], None]) -> Iterator[None]:
    try:
        yield
    except BaseException:
        for action in undo:
            action()
        raise


def _no_gradient(x: Tensor, active: Tensor | None = None, /, *batch: Tensor, cost: Tensor | float = 1.0) -> Tensor:
    raise TypeError("gradients are available only in a round with a closure")
