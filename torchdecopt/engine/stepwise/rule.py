"""The interface between a method and the minibatch engine."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple

from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.inner.optimizer import InnerOptimizer
from torchdecopt.engine.method import Method
from torchdecopt.engine.state import S
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip
from torchdecopt.network.mixing.streams import Streams


class Step(NamedTuple):
    """One inner step, as some parameters take it.

    Attributes:
        number: counts their steps in this round, from 1. They take none while frozen, or when the gradients overflow.
        group: their parameter group, if the rule ``reads_groups``.
        peak_lr: the full rate, of which the group's ``lr`` is a share.
    """

    number: int
    group: Mapping[str, Any]
    peak_lr: float


class Thinning(NamedTuple):
    """How much less gossip does than when every round sends the whole model.

    Attributes:
        rounds: from one message to the next.
        coverage: a message's size, as a share of the whole model's.
        lag: the steps after which it is used.
        period: the messages in which a worker meets all its neighbours.
    """

    rounds: int = 1
    coverage: float = 1.0
    lag: int = 0
    period: int = 1

    @property
    def share(self) -> float:
        """Of the model that a round sends, on average."""
        return self.coverage / self.rounds


class ProximalTerms(NamedTuple):
    """What an outer loop adds to the loss: ``curvature / 2 ‖x − anchor‖²``.

    Without a curvature, the term is as strong as the default λ: each step pulls ``x`` by ``1 / steps`` to the anchor.
    """

    anchor: Tensor
    curvature: float | None

    def add_gradient(self, gradient: Tensor, x: Tensor) -> None:
        """Add the term's gradient at ``x``, if it has a curvature."""
        if self.curvature:
            gradient.add_(x, alpha=self.curvature).sub_(self.anchor, alpha=self.curvature)

    def pull(self, x: Tensor, steps: int) -> None:
        """Apply one step's pull, if the term has no curvature."""
        if self.curvature is None:
            x.lerp_(self.anchor, 1 / steps)


class StepwiseRule(Method, ABC, Generic[S]):
    """A method whose round is ``steps`` steps of a torch optimizer, followed by gossip.

    The engine hands it one fragment of the model at a time: that fragment's ``state``, and its parameters ``x`` and
    gradients ``g`` as ``[workers, width]`` rows. The rule changes them in place. In each round the engine calls::

        begin_round                before the first step
        before_step                before every step
        finish_steps, plan_round   after the last; plan_round once, with the sums over all fragments
        prepare                    returns what to send
        apply_and_add              takes in gossip's moves; under overlap ``apply`` does, at the next step
        end_round                  once, when all fragments have been sent

    Whatever is not as wide as the model is an attribute of the rule, and is part of its ``state_dict``.

    Attributes:
        gossip: the operator in force.
        corrects: false if :meth:`before_step` does nothing by itself, so that the optimizer may step as it would alone.
        tracks: whether it has a correction, and needs :meth:`finish_steps`.
        reads_groups: whether :meth:`before_step` needs the parameter group.
        moves_first: whether :meth:`prepare` changes ``x``.
        sends_parameters: whether its message is just ``x``. Under overlap, the engine may then extrapolate it.
        skips: whether a round may end with ``prepare`` alone, and ``apply`` come some steps later. It then sends one
            stream, and ``apply`` must not read ``x``.
        streams: the number that ``prepare`` returns.
        thinning: set by the engine.
        suggested_delta: a proximal weight for an outer loop, if the rule knows one.
    """

    gossip: Gossip
    corrects = tracks = reads_groups = moves_first = sends_parameters = skips = False
    streams, thinning = 1, Thinning()
    suggested_delta: float | None = None

    def __init__(self, backend: GossipBackend, inner: InnerOptimizer, steps: int, announced_lr: float) -> None:
        super().__init__(backend)
        self._inner, self.steps, self._announced_lr = inner, checks.count("local_steps", steps), announced_lr

    @property
    def inner(self) -> InnerOptimizer:
        return self._inner

    @property
    def group_defaults(self) -> dict[str, Any]:
        return dict(self._inner.adapter.defaults)

    @property
    def announced_lr(self) -> float:
        return self._announced_lr

    @property
    def step_factor(self) -> float:
        """Under ``rescale``, a further factor on the step size."""
        return 1.0

    @abstractmethod
    def init(self, x: Tensor) -> S:
        """A fragment's state for a run that starts at ``x``. Every field is a tensor of its own, as wide as ``x``."""

    def restart(self) -> None:
        """Set the rule's own attributes as at the start of a run."""
        return

    def begin_round(self, state: S, x: Tensor) -> None:
        """A round starts from ``x``."""
        return

    def before_step(self, state: S, x: Tensor, g: Tensor, step: Step, outer: ProximalTerms | None = None) -> None:
        """Turn ``g`` into the direction that the optimizer steps on, and ``x`` into the point that it steps from."""
        if outer is not None:
            outer.add_gradient(g, x)
            outer.pull(x, self.steps)

    def finish_steps(
        self, state: S, x: Tensor, taken: int, neutral: bool, outer: ProximalTerms | None = None
    ) -> Tensor:
        """After ``taken`` steps have led to ``x``: returns ``[workers, k]`` numbers, to be summed over the model.

        Without a step, the worker reports a zero gradient or, if ``neutral``, one that cancels its correction.
        """
        raise NotImplementedError

    def plan_round(self, sums: Tensor | None) -> None:
        """Work out the coefficients that :meth:`prepare` and :meth:`apply` use."""
        return

    @abstractmethod
    def prepare(self, state: S, x: Tensor, spare: Tensor) -> Streams:
        """The values and the changes to gossip.

        Compute a stream in ``spare``, which is like ``x``. New tensors here would leave holes in the CPU's heap.
        """

    @abstractmethod
    def apply(self, state: S, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        """Update ``state`` from ``mix(a) − a`` of each stream, and return what to add to the parameters.

        ``x`` is as :meth:`prepare` left it, and must stay so. The ``moves`` may be overwritten.
        """

    def apply_and_add(self, state: S, x: Tensor, moves: Sequence[Tensor]) -> Tensor:
        """:meth:`apply`, whose result is added to ``x`` and returned. A rule may do the two in one pass.

        The engine calls it in place of :meth:`apply`, except under overlap.
        """
        x += (move := self.apply(state, x, moves))
        return move

    def end_round(self) -> None:
        """Advance the rule's own attributes. Under overlap, :meth:`apply` is still to come."""
        return

    def correction(self, state: S) -> Tensor | None:
        """The tracker's ``h``, which sums to zero over the workers."""
        return None

    def tuning(self) -> dict[str, float | None]:
        """The values in use, for display."""
        return {"gossip_steps": self.gossip.exchanges(self.topology)}

    def state_dict(self) -> dict[str, Any]:
        """The rule's own attributes: plain values, or tensors with a row per worker."""
        return {}

    def load_state_dict(self, entries: Mapping[str, Any]) -> None:
        """The inverse of :meth:`state_dict`."""
        return
