"""Turns calls of ``step()`` into rounds, and serves the other ranks under ``join()``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdecopt.engine import rounds
from torchdecopt.engine.local_solver import Scope
from torchdecopt.engine.membership import joining
from torchdecopt.engine.membership.elastic import ElasticRoster
from torchdecopt.engine.membership.roster import Roster
from torchdecopt.engine.membership.simulated import SimulatedRoster
from torchdecopt.engine.objective import ClosureGradient
from torchdecopt.engine.params import groups
from torchdecopt.engine.rounds import undone_on_failure
from torchdecopt.engine.rule import Context, Rule
from torchdecopt.engine.run import Run
from torchdecopt.engine.serialization import resuming
from torchdecopt.engine.state import with_vectors_of
from torchdecopt.errors import GossipError
from torchdecopt.network.elastic.backend import ElasticBackend


class Driver(Run):
    """A run, with the steps that advance it.

    Attributes:
        closure: during a round with a closure, what calls it.
    """

    closure: ClosureGradient | None = None
    roster: Roster
    _compared = False
    _broken_off_by = ""

    def __init__(self, name: str, rule: Rule[Any], *arguments: Any) -> None:
        backend, self.roster = rule.backend, Roster(self)
        if (isinstance(backend, ElasticBackend) or backend.schedule) and not rule.supports.lost_workers:
            raise ValueError(
                f"{name} cannot lose workers: it has no way to rebalance its state over those that remain, and would "
                "settle beside their optimum. Use SPDO, AcceleratedSPDO, SONATA, DCatalyst over SONATA, or decentralize"
            )
        number = backend.begin_optimizer() if isinstance(backend, ElasticBackend) else 0
        super().__init__(name, rule, *arguments)
        if isinstance(backend, ElasticBackend):
            self._compared = True  # by the roster, where a rank that rejoins can be refused
            self.roster = ElasticRoster(self, backend, number)
        elif backend.schedule is not None:
            self.roster = SimulatedRoster(self, backend.schedule)

    def step(self, closure: Callable[..., Any] | None, scale: Tensor | None, overflow: bool) -> Any:
        """A whole round or, with local steps, one of them. Returns the closure's first loss."""
        resuming.settle(self)
        stale = self.roster.before_step() and closure is None
        with self.roster.stepping():
            if self.stepwise is None and closure is not None:
                loss = self._closure_round(closure)
            else:
                loss = self._local_step(closure, scale, overflow or stale)
        self.roster.after_step()
        return loss

    def await_message(self) -> None:
        try:
            super().await_message()
        except GossipError as error:
            self.roster.lose_message(error)

    def _closure_round(self, closure: Callable[..., Any]) -> Any:
        if not (keys := self.prepare()):
            with torch.enable_grad():
                return closure()
        self.rest(keys)
        part = self.layout.only(keys)
        self.closure = gradient = ClosureGradient(closure, part, self.groups, self.buffers)
        try:
            self._round(self.context(part, gradient))
        finally:
            self.closure = None
        self.forget_edits()
        self.grad_evals = self.grad_evals + gradient.counts
        self.last_trained = keys
        if self.members or gradient.counts.any():
            return gradient.loss
        with torch.enable_grad():  # the round was passed
            return closure()

    def _local_step(self, closure: Callable[..., Any] | None, scale: Tensor | None, overflow: bool) -> Any:
        """Take one inner step unless its gradients overflowed, and the round if that step was its last."""
        work, keys, loss = self.stepwise, self.prepare(), None
        assert work is not None
        if closure is not None:
            with undone_on_failure(self.buffers.checkpoint()), torch.enable_grad():
                loss = closure()
            keys = self.prepare()  # the closure may say whose turn it is
        if not keys:
            return loss
        self.buffers.require_holding(self.layout.params)
        self.rest(self.layout.keys, before_step=True)
        if not overflow:
            with undone_on_failure(self.forget_edits):
                scope = Scope(self.layout.only(keys), self.groups, self.peak_lr)
                work.step(self.rule.proximal_terms(self.state), scope, scale, self.traffic.factor)
        elif scale is not None:
            groups.unscale(self.groups, scale)
        work.phase += 1
        self.grad_evals = self.grad_evals + 1
        self.thawed.update(keys)
        self.last_trained = keys
        if work.phase >= work.steps:
            self._end_local_round(left=False, overflow=overflow)
        else:
            self.forget_edits()
        return loss

    @contextmanager
    def join(self) -> Iterator[None]:
        """See ``DecentralizedOptimizer.join``."""
        if self.stepwise is None:
            raise RuntimeError("join() is for the local_steps style; with a closure, take equally many rounds")
        if self.roster.changing:
            raise RuntimeError("join() needs a fixed set of workers; here one that has no more data simply leaves")
        if self.joined is not None:
            raise RuntimeError("join() is already in force; do not nest it")
        resuming.settle(self)
        self.prepare()
        self.await_message()
        # Without a correction, gossip goes on towards the right optimum, and so keeps a codec's savings.
        exact = self.traffic.codec is None or self.rule.proximal_terms(self.state).correction is not None
        self.joined = joining.Join(self.mixer, self._serve, self.layout.zeros(1), exact)
        try:
            with self.joined.block():
                yield
            if self.joined.uneven:
                self._reunite(self.joined)
        finally:
            self.joined = None
            self.polls.pop(joining.POLL, None)

    @torch.no_grad()
    def _serve(self) -> None:
        self.prepare()
        self._end_local_round(left=True, overflow=False)
        self.rest(self.layout.keys)  # with nothing to compute meanwhile, wait at once

    def _reunite(self, join: joining.Join) -> None:
        """After a join in which some ranks trained on without the others."""
        if join.state_before is not None:  # all have data again, so the corrections among all hold again
            self.state = with_vectors_of(self.state, join.state_before)
        for slot, trained in zip(self.layout.slots, join.trained_anywhere(self.layout.keys), strict=True):
            if trained and slot.lagging:  # a rank may have left during another parameter's turn
                slot.overwrite(slot.value())

    def _end_local_round(self, left: bool, overflow: bool) -> None:
        work, join = self.stepwise, self.joined
        assert work is not None
        # A rank that has left a join cannot know what the others freeze, so there every parameter travels.
        keys = self.layout.keys if join else sorted(self.thawed)
        if not left and len(keys) < len(self.layout.slots):
            self.forget_edits()
        if left or len(keys) < len(self.layout.slots):
            self.rest(keys)
        try:
            thinned = join is not None and join.thinned
            if join and thinned:
                join.state_before = join.state_before or self.state
            if join and join.uneven:
                join.trained |= self.thawed
            stepped = work.close(self.rule.proximal_terms(self.state), neutral=overflow or (left and not thinned))
            self.traffic.sample(stepped and not overflow)
            presence = self.layout.zeros(1) + (stepped or not left) if thinned else None
            context = self.context(self.layout.only(keys), presence=presence)
            if join:
                if not left:
                    join.announce()
                join.ask(context.link.polls, left)
            self._round(context)
        finally:
            self.forget_edits()
            work.open()
            self.thawed = set()

    def _round(self, context: Context) -> None:
        self.roster.round(partial(self._take_round, context))

    def _take_round(self, context: Context) -> None:
        number = context.rounds + 1
        with self.backend.naming_collectives(f"the start of round {number} of {self.mixer.name}"):
            if not self._compared:  # a wrapper comes after the constructor's own comparison
                self.backend.agree(self.setup(), round=number)
                self._compared = True
            self.traffic.check_origin()
        try:
            rounds.take(self, context, self._broken_off_by)
        except BaseException as error:
            self._broken_off_by = type(error).__name__
            raise
        self._broken_off_by = ""
