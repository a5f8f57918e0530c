"""Takes one round of a run, whole or not at all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from torch import Tensor

from torchdecopt.engine import overlap
from torchdecopt.engine.link import Link
from torchdecopt.engine.rule import Context
from torchdecopt.engine.run import Run
from torchdecopt.engine.state import State, flatten, map_vectors
from torchdecopt.network.gossip import Gossip


def take(run: Run, context: Context, retry: str) -> None:
    """Run the rule and commit its result; if anything raises, the run is as it was.

    Args:
        retry: what broke off the last attempt at this round, if anything did.
    """
    gossip, part = run.rule.only_gossip, context.scope.layout
    subject, note = run.subject(part)
    with run.mixer.round(subject, "; ".join(filter(None, [retry and f"again, after {retry}", note]))):
        if run.rule.local_solver.alone:
            _take_news(run, context.link)
        elif gossip is not None and part is run.layout and context.link.moves_in_place(gossip):
            _gossip_in_place(run, context, gossip)
        else:
            _run_rule(run, context)


@contextmanager
def undone_on_failure(*undo: Callable[[], None]) -> Iterator[None]:
    """Call each of ``undo`` if the block raises."""
    try:
        yield
    except BaseException:
        for action in undo:
            action()
        raise


def _run_rule(run: Run, context: Context) -> None:
    layout, part, link, before = run.layout, context.scope.layout, context.link, run.state
    x = part.read()

    def apply_rule() -> tuple[State, Tensor]:
        if part is layout:
            return run.rule.round(before, x, context)
        state, new = run.rule.round(map_vectors(before, lambda key, rows: layout.narrow(rows, part)), x, context)
        rest = flatten(before)
        return map_vectors(state, lambda key, rows: layout.widen(rows, part, rest[key])), new

    def arrival() -> overlap.Moves:
        link.arrive()
        run.state, arrived = apply_rule()
        _take_news(run, link)
        return overlap.Moves(part, part.shaped(arrived - new), link.buffer_moves)

    # Local steps are taken before the round, and stand.
    undo: list[Callable[[], None]] = []
    if run.stepwise is None:
        undo = [partial(part.write, x), run.buffers.checkpoint(), run.rule.local_solver.checkpoint()]
    with undone_on_failure(*undo):
        run.state, new = apply_rule()
    part.write(new)
    if link.under_way:
        run.expect(arrival)
    else:
        _take_news(run, link)


def _gossip_in_place(run: Run, context: Context, gossip: Gossip) -> None:
    """``x ← mix(x)`` with no copy of ``x``."""
    layout, link, lean = run.layout, context.link, None
    if run.traffic.overlap and run.edits:
        lean = run.edits.seen, overlap.foresight(run.groups[0])
    run.rule.before_gossip(run.state, layout)
    link.start_parameters(gossip, lean)

    def arrival() -> overlap.Moves:
        moves = overlap.Moves(layout, link.arrive().values, link.buffer_moves)
        run.rule.after_gossip(run.state, layout, moves.parameters)
        _take_news(run, link)
        return moves

    if run.traffic.overlap:
        run.expect(arrival)
    else:
        arrival().add()


def _take_news(run: Run, link: Link) -> None:
    if run.joined is not None:
        run.joined.hear(link.polls)
    run.polls, run.fault = link.polls.under_way, run.fault or link.fault
