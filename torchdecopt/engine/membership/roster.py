"""Who takes part in an optimizer's rounds, and what becomes of its state when that changes."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from torchdecopt.engine.run import Run
from torchdecopt.errors import GossipError
from torchdecopt.network.topology import Topology

_MOMENTA = ("momentum_buffer", "exp_avg")


class Roster:
    """All workers, always. Subclasses follow a membership that changes.

    Attributes:
        changing: whether this is such a subclass.
        rejoining: whether this process has joined a run that was under way, and has yet to step.
    """

    changing = rejoining = False

    def __init__(self, run: Run) -> None:
        self.run = run

    def before_step(self) -> bool:
        """Returns whether the parameters have been replaced, so that their gradient is of no use."""
        return False

    def stepping(self) -> AbstractContextManager[None]:
        """Around a step."""
        return nullcontext()

    def after_step(self) -> None:
        """A step has been taken."""

    def round(self, take: Callable[[], None]) -> None:
        """``take`` a round, or pass it."""
        take()

    def lose_message(self, error: GossipError) -> None:
        """A message has failed."""
        raise error

    def after_load(self) -> None:
        """The run has a new state."""


def recentred(run: Run, new: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Collective: the members' corrections, and a point from which a codec's copies can start.

    A correction stands for ``∇f − ∇f_i``. A change of members changes ``∇f`` alike for all, so taking off the mean
    keeps what the trackers have learnt, and restores their zero sum whatever the fault did to it.

    Args:
        new: ``[workers, 1]``, true for those that come with no correction.
    """
    backend, h, origin = run.backend, run.rule.proximal_terms(run.state).correction, None
    if h is not None:
        h = h.masked_fill(new, 0)
        others = backend.mean((~new).to(h))
        h = (h - backend.mean(h) / others).masked_fill_(new, 0)
    if run.traffic.codec is not None:
        origin = backend.mean(x := run.layout.read()).expand_as(x)
    return h, origin


def regroup(run: Run, members: list[int], graph: Topology, h: Tensor | None, origin: Tensor | None) -> None:
    """Start the rule afresh on ``graph``, with what :func:`recentred` has returned."""
    run.rule.regraph(graph)
    run.mixer.regraph(graph)
    run.restart(run.layout)
    run.members = members
    if h is not None:
        run.state = run.rule.with_correction(run.state, h)
    if (references := run.mixer.references) is not None:
        references.origin, references.origin_round = origin, run.mixer.tally.rounds


def without_momentum(inner: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """A worker's exported inner optimizer as another takes it: the momentum points down the first one's own loss."""
    return {
        key: {name: 0 * value if name in _MOMENTA and value is not None else value for name, value in state.items()}
        for key, state in inner.items()
    }
