"""A run's state, and how it follows what the user changes between steps."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdecopt.engine import overlap
from torchdecopt.engine.link import Fault, Link
from torchdecopt.engine.local_solver import Scope, StepwiseSolver
from torchdecopt.engine.membership import joining
from torchdecopt.engine.objective import LossGradient, Objective
from torchdecopt.engine.params import groups, startup, wrappers
from torchdecopt.engine.params.buffers import Buffers
from torchdecopt.engine.params.edits import Edits
from torchdecopt.engine.params.layout import Groups, Layout, require_rows, trainable_keys, unique_parameters
from torchdecopt.engine.params.mean import MeanModel
from torchdecopt.engine.rule import Context, Rule
from torchdecopt.engine.state import S, State, at_rest, has_inertia
from torchdecopt.engine.traffic import Traffic
from torchdecopt.network.mixing.mixer import Mixer
from torchdecopt.network.mixing.poll import Polls, Questions


class Loaded(NamedTuple):
    """What a load leaves for the ranks to settle.

    Attributes:
        lacking: why this rank did not get its own workers' state, if it did not.
        own: the loaded parameters and buffers, where another load is known to overwrite them.
    """

    lacking: str | None = None
    own: Sequence[Tensor] = ()


class Run:
    """All that an optimizer knows between two steps. Building one is a collective.

    The state spans every parameter that has been trained. A round sees only the columns of those that were
    trainable in it, so freezing loses nothing. A parameter that is new to the run, or was cast or moved,
    restarts the rule.

    Attributes:
        thawed: with local steps, the keys of the parameters that were trainable at a step of this round.
        last_trained: the keys of those that were trainable at the last step.
        peak_lr: the largest ``lr`` that the groups were built with, have had, or are scheduled to have.
        moves: under overlap, what the last message adds to the model at the next step.
        members: the workers over which the corrections sum to zero; none after a round that a fault broke off.
        regroupings, regrouped_at: how often they have changed, and the rounds completed at the last time.
        joined: the ``join()`` block in force.
    """

    def __init__(
        self,
        name: str,
        rule: Rule[Any],
        param_groups: Groups,
        buffers: Buffers,
        traffic: Traffic,
        sync: bool,
        raises: bool,
    ) -> None:
        self.name, self.rule, self.groups, self.buffers, self._raises = name, rule, param_groups, buffers, raises
        self.backend, self.traffic = (backend := rule.backend), traffic
        self.stepwise = rule.local_solver if isinstance(rule.local_solver, StepwiseSolver) else None
        params, self._first_buffers = [p for _, p in unique_parameters(param_groups)], self._buffer_shapes()
        wrappers.require_whole(params)
        changeable = {
            "requires_grad flags": [p.requires_grad for p in params],
            "buffer shapes": list(self._first_buffers.values()),
        }
        with backend.naming_collectives("an optimizer's constructor"):
            startup.require_same_order(backend, param_groups, buffers)
            self.mixer = Mixer(backend, name, {**self.setup(), **changeable, "sync": sync})
            require_rows([*params, *buffers.saved().values()], backend)
            if sync:
                startup.start_from_worker_0(
                    backend, param_groups, buffers, whole_module=rule.local_solver.adopted is not None
                )
        self.grad_evals = torch.zeros(len(backend.workers), dtype=torch.float64, device="cpu")
        self.fault: Fault | None = None
        self.thawed: set[int] = set()
        self.last_trained: list[int] = []
        self.peak_lr: float | None = None
        if all(group.get("lr") is not None for group in param_groups):
            self.peak_lr = max(groups.peak_lr(param_groups), rule.local_solver.announced_lr)
        self.members, self.regroupings, self.regrouped_at = list(range(backend.topology.n)), 0, 0
        self.mean, self.synced, self._watch = MeanModel(backend), sync, wrappers.Watch()
        self.loaded: Loaded | None = None
        self.joined: joining.Join | None = None
        self._arrival: Callable[[], overlap.Moves] | None = None
        self.restart(self.layout_of())
        self._watch.look(params, backend)

    def look_after(self, module: nn.Module) -> None:
        """Collective: take ``module``'s buffers in hand, if the optimizer was built from its parameters alone."""
        if self.buffers.module is None:
            self.buffers.module = module
            self._first_buffers = self._buffer_shapes()
        if self.synced and not self.started and self.rule.local_solver.adopted is None:
            with self.backend.naming_collectives("the start of training"):
                startup.start_from_worker_0(self.backend, self.groups, self.buffers, whole_module=True)

    def hold_mean(self) -> bool:
        """Collective: put the workers' mean in the model, unless it is there; returns whether it was not."""
        if new := not self.mean.held:
            self.mean.hold([*self.layout.params, *self.buffers.shared().values()], self.mixer.tally.rounds)
        return new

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
            **self.traffic.settings,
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
        polls = Polls(self.mixer.topology, self.polls, self.mixer.present)
        scope = Scope(part, self.groups, self.peak_lr, part is self.layout)
        return Context(
            Objective(gradient or _no_gradient, regulariser, part.eps, (rounds, 0)),
            Link(self.mixer, self.traffic, polls, self.buffers, scope, self._raises, presence),
            scope,
            rounds,
        )

    def layout_of(self, keys: Sequence[int] | None = None) -> Layout:
        """A new layout of the parameters with these ``keys``; by default the trainable ones."""
        return Layout(self.groups, self.backend, keys, masters=not self.rule.local_solver.alone)

    def restart(self, layout: Layout, rule: Rule[Any] | None = None) -> None:
        """Start the rule, or another, afresh from the parameters. The inner optimizer keeps its state."""
        self.rule = rule or self.rule
        self.rule.local_solver.bind(layout)
        self.thawed &= set(layout.keys)
        self.adopt(layout, self.rule.init(layout.read()), {})

    def adopt(self, layout: Layout, state: State, polls: dict[str, Questions]) -> None:
        """Go on from ``state``, with the parameters as they are now."""
        self.layout, self.state, self.polls = layout, state, polls
        self._inert = has_inertia(state) or (self.stepwise is not None and has_inertia(self.stepwise.progress))
        self.edits = Edits(layout) if self._inert or self.traffic.overlap else None
        self.traffic.bind(self.mixer, layout)
        self.moves: overlap.Moves | None = None
        if self.joined is not None:
            self.joined.state_before = None

    def edited(self) -> Tensor | None:
        """A mask of the entries that the user has set since the last step, where that matters."""
        return self.edits.found() if self.edits and self.layout.intact(self.groups) else None

    def following_edits(self, state: S) -> S:
        """``state`` as the next step will find it, given what the user has set since the last."""
        return state if (edited := self.edited()) is None else at_rest(state, edited, self.layout.read())

    def expect(self, arrival: Callable[[], overlap.Moves]) -> None:
        """Under overlap, note what takes in the message that has just been started."""
        self._arrival = arrival

    def await_message(self) -> None:
        """Under overlap, wait for the message that is under way. The model stays as it is until the next step."""
        arrival, self._arrival = self._arrival, None
        if arrival is not None:
            with torch.inference_mode(False), torch.no_grad():  # a validation loop may be the one to ask
                self.moves = arrival()

    def __getstate__(self) -> dict[str, Any]:
        self.await_message()
        return vars(self)

    @torch.no_grad()
    def prepare(self) -> list[int]:
        """Follow the parameters' flags, dtypes and devices, and the schedule; return the trainable keys."""
        keys = trainable_keys(self.groups)
        self._watch.look((slot.param for slot in self.layout.slots), self.backend)
        for slot in self.layout.slots:
            slot.catch_up()
        known, wanted = set(self.layout.keys), set(keys)
        # Before the first step there is nothing to lose, and no state is kept for what has been frozen since.
        shrunk = keys and wanted < known and not self.started and self.joined is None
        if shrunk or not wanted <= known or not self.layout.intact(self.groups):
            count = len(unique_parameters(self.groups))
            kept = [key for key in known if key < count and not shrunk]
            self.await_message()
            if self.moves is not None and self.layout.intact(self.groups):
                self.rest(self.layout.keys)
            self.restart(self.layout_of(sorted({*keys, *kept})))
        if not self.started:
            self.traffic.note_origin()
        if self.peak_lr is not None:
            self.peak_lr = max(self.peak_lr, groups.peak_lr(self.groups))
        return keys

    def rest(self, moving: Sequence[int], before_step: bool = False) -> None:
        """Stop all momentum where the user has set a value, where ``lr`` is 0, and outside the ``moving`` keys.

        Under overlap, first add what the last message has brought. ``before_step``, the caller forgets the edits.
        """
        if self.edits is None:
            return
        self.await_message()
        entries, moves, self.moves = self.edits.take(), self.moves, None
        if moves is not None:
            moves.apply(self.layout, self.buffers, entries)
        if self.traffic.overlap or not before_step:
            self.edits.forget()
        stopped = {k for k, group in enumerate(self.groups) if group.get("lr") is not None and not group["lr"]}
        awake = set(moving)
        held = [float(slot.owner in stopped or slot.key not in awake) for slot in self.layout.slots]
        if any(held):
            mask = torch.as_tensor(self.layout.spread(held), device=self.layout.device) > 0
            entries = mask if entries is None else entries | mask
        if entries is not None and self._inert:
            x = self.layout.read()
            self.state = at_rest(self.state, entries, x)
            if self.stepwise is not None:
                self.stepwise.progress = at_rest(self.stepwise.progress, entries, x)

    def forget_edits(self) -> None:
        if self.edits is not None:
            self.edits.forget()

    def _buffer_shapes(self) -> dict[str, str]:
        return {name: str(tuple(b.shape[self.backend.stacked :])) for name, b in self.buffers.shared().items()}

    def subject(self, part: Layout) -> tuple[str, str]:
        """What a round's messages are about, and a note on whatever is unusual about that."""
        if self.backend.world_size == 1:
            return "", ""
        shapes = self._buffer_shapes()
        mark = zlib.crc32(repr(([(slot.key, slot.shape) for slot in part.slots], list(shapes.values()))).encode())
        notes = [f"buffer {name} now has shape {shape}" for name, shape in shapes.items() - self._first_buffers.items()]
        if frozen := sorted(set(range(len(unique_parameters(self.groups)))) - set(part.keys)):
            notes.append(f"parameters {', '.join(map(str, frozen))} are frozen")
        subject = f"{len(part.slots)} parameters and {len(shapes)} buffers of layout {mark:08x}"
        return subject, "; ".join(notes)


def _no_gradient(x: Tensor, active: Tensor | None = None, /, *batch: Tensor, cost: Tensor | float = 1.0) -> Tensor:
    raise TypeError("gradients are available only in a round with a closure")
