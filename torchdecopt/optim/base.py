"""What all the optimizers share: the ``torch.optim`` contract, start-up, messages and counters."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchdecopt import _checks
from torchdecopt._state import Stateful
from torchdecopt.errors import NonFiniteError
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.channel import Channel
from torchdecopt.network.gossip import Gossip
from torchdecopt.optim import groups, snapshot
from torchdecopt.optim.layout import Buffers, Layout, by_worker, require_rows, unique_parameters
from torchdecopt.optim.local import LocalSteps
from torchdecopt.optim.objective import Objective
from torchdecopt.optim.outer_loop import OuterLoop
from torchdecopt.solvers.torch_solver import TorchSolver, TorchStepper

Params = nn.Module | Iterable[Tensor] | Iterable[dict[str, Any]] | Iterable[tuple[str, Tensor]]


class DecentralizedOptimizer(torch.optim.Optimizer, Stateful):
    """Base class of the methods.

    Building one is a collective: the ranks compare their set-up, and all workers take worker 0's
    parameters. If parameters are later added, frozen, unfrozen or cast, which every rank must do at the
    same step, the method starts afresh from the current values.

    A method implements ``_reset`` and ``_round``, and lists its state in ``_saved``.

    Args:
        params: parameters, parameter groups or a module. A group may set ``weight_decay``, and ``lr`` and
            ``prox`` where the method has them.
        backend: hosts this rank's workers.
        module: the module whose buffers to look after, when ``params`` is not the module itself.
        buffers: ``"gossip"`` mixes floating-point buffers once a round; ``"local"`` leaves them.
        sync: whether to start all workers from worker 0's parameters.
        nonfinite: on a NaN or Inf, ``"raise"`` a ``NonFiniteError`` before sending it, or ``"record"`` it
            in ``fault`` and stay in step with the other ranks.
    """

    _step_supports_amp_scaling = True  # so that GradScaler calls step() even after an overflow
    _saved: ClassVar[tuple[str, ...]] = ("_channel", "worker_grad_evals", "_local", "_outer")
    _takes_prox: ClassVar[bool] = True
    _takes_directed: ClassVar[bool] = False
    _has_momentum: ClassVar[bool] = False

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        defaults: dict[str, Any],
        settings: Mapping[str, Any],
        solver: TorchSolver | None = None,
        local_steps: int | None = None,
        /,
        *,
        module: nn.Module | None = None,
        buffers: str = "gossip",
        sync: bool = True,
        nonfinite: str = "raise",
    ) -> None:
        self._require(backend)
        self.backend = backend
        self.local_steps = None if local_steps is None else _checks.count("local_steps", local_steps)
        self._raises = _checks.choice("nonfinite", nonfinite, ("raise", "record")) == "raise"
        if isinstance(params, nn.Module):
            module, params = params, params.parameters()
        gossiped = _checks.choice("buffers", buffers, ("gossip", "local")) == "gossip"
        self._buffers = Buffers(module, backend, gossiped)
        self._settings, self._solver = dict(settings), solver
        super().__init__(params, {"weight_decay": 0.0, **defaults})
        self.worker_grad_evals = torch.zeros(len(backend.workers), dtype=torch.float64, device="cpu")
        self.fault: NonFiniteError | None = None
        self._fault_exchange = 0
        self._objective: Objective | None = None
        self._outer: OuterLoop | None = None
        self._stepper: TorchStepper | None = None
        self._local: LocalSteps | None = None
        self._joining: Any = None
        self._buffers_due = False
        self._verified = False
        self._channel = Channel(backend, {**self._setup(), "sync": sync})
        require_rows(self._buffers.tensors(), backend)
        self._layout = Layout(self.param_groups, backend)
        if sync:
            for tensor in [*(p for _, p in unique_parameters(self.param_groups)), *self._buffers.shared()]:
                rows = by_worker(tensor, backend)
                rows.copy_(backend.broadcast(rows[0]))
        self._rebuild()

    @property
    def rounds(self) -> int:
        """Completed rounds."""
        return self._channel.rounds

    @property
    def exchanges(self) -> int:
        """Sequential message steps so far."""
        return self._channel.exchanges

    @property
    def bytes_sent(self) -> float:
        """Bytes sent to neighbours so far, as a mean over all workers."""
        return self._channel.bytes_sent

    @property
    def grad_evals(self) -> float:
        """Gradients so far, as a mean over the hosted workers; with ``local_steps``, minibatches."""
        return float(self.worker_grad_evals.mean())

    @property
    def pending(self) -> list[int]:
        """Inside a closure: the rows whose gradient is needed. A simulation may skip the others."""
        return list(range(len(self.backend.workers))) if self._objective is None else self._objective.pending

    @property
    def tuning(self) -> dict[str, float]:
        """The values in use, given or self-tuned, such as ``lam``, ``lr`` and ``gossip_steps``."""
        values = {**self._tuning(), **(self._outer.tuning() if self._outer else {})}
        return {name: value for name, value in values.items() if value is not None}

    def step(self, closure: Callable[..., Any] | None = None) -> Any:
        """Take one round or, with ``local_steps``, one inner step. Returns the closure's first loss.

        If the closure or the network raises, the parameters are left as they were before the round or,
        with ``local_steps``, before the gossip.
        """
        if not self._layout.matches(self.param_groups):
            self._rebuild()
        scaler = getattr(self, "grad_scale", None), getattr(self, "found_inf", None)
        if closure is not None and scaler[1] is not None:
            raise RuntimeError(
                "GradScaler cannot unscale the gradients of a closure: set local_steps, and call "
                "scaler.step(optimizer) after backward()"
            )
        if self._local is not None:
            with torch.enable_grad():
                loss = None if closure is None else closure()
            self._buffers.require_holding(self._layout.params)
            with torch.no_grad():
                self.worker_grad_evals += 1
                self._local.step(self.param_groups, self._outer, *scaler)
                if self._local.phase == self.local_steps:
                    self._end_local_round(active=True)
            return loss
        if closure is None:
            raise TypeError(
                f"{type(self).__name__}.step needs a closure that computes the local gradient; for step() "
                "after backward(), build SPDO, SONATA or GradientTracking with local_steps"
            )
        objective = Objective(closure, self._layout, self.param_groups, self._buffers, self.worker_grad_evals)
        self._objective = objective
        try:
            with torch.no_grad():
                self._advance(self._round)
        finally:
            self._objective = None
        return objective.loss

    @contextmanager
    def join(self) -> Iterator[None]:
        """Let ranks take different numbers of steps inside this block. Needs ``local_steps``.

        A rank that leaves the block ends its round and keeps gossiping until all have left. That news
        travels with the messages, so the block ends with up to a graph diameter of idle exchanges.
        """
        if self._local is None:
            raise RuntimeError("join() is for the local_steps style; with a closure, take equally many rounds")
        if self._joining is not None:
            raise RuntimeError("join() is already in force; do not nest it")
        self._joining = self._channel.poll(self._layout.zeros(1), 1)
        try:
            yield
            with torch.no_grad():
                while not self._end_local_round(active=False):
                    pass
        finally:
            self._channel.polls.remove(self._joining)
            self._joining = None

    @contextmanager
    def mean_model(self) -> Iterator[None]:
        """Collective: inside this block every worker holds the mean parameters and gossiped buffers."""
        tensors = [by_worker(t, self.backend) for t in [*self._layout.params, *self._buffers.shared()]]
        own = [tensor.clone() for tensor in tensors]
        try:
            for tensor in tensors:
                tensor.copy_(self.backend.mean(tensor, round=self.rounds))
            yield
        finally:
            for tensor, value in zip(tensors, own, strict=True):
                tensor.copy_(value)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        groups.check(param_group, self.defaults, type(self).__name__, self._takes_prox and not self.local_steps)
        super().add_param_group(groups.Group(param_group))

    def state_dict(self) -> dict[str, Any]:
        """A copy of all the hosted workers' state, their parameters included. Loads with ``weights_only``."""
        if not self._layout.matches(self.param_groups):
            self._rebuild()
        return snapshot.take(self, super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the state, and with it these workers' parameters and buffers.

        Raises:
            CheckpointError: before changing anything, if the state is another method's, model's,
                topology's or worker's.
        """
        if not self._layout.matches(self.param_groups):
            self._rebuild()
        snapshot.restore(self, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # An LR scheduler plants a `step` on the instance that is bound to this very object.
        return {name: value for name, value in vars(self).items() if name != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = dict(state["defaults"])
        super().__setstate__(state)
        self.defaults = defaults

    # What a method provides.

    def _reset(self) -> None:
        """Allocate the method's state for the current layout."""

    def _round(self, x: Tensor) -> Tensor:
        """One round from the parameters ``x``, which must not be changed in place; returns the new ones."""
        raise NotImplementedError

    def _local_round(self, local: LocalSteps, t: Tensor) -> Tensor:
        """The end of a round of local steps that led to ``t``; returns the new parameters."""
        raise NotImplementedError

    def _tuning(self) -> dict[str, float | None]:
        return {}

    def _pace(self) -> tuple[float | None, int]:
        """For a wrapper: a proximal weight that makes this method quick, and the rounds it then needs."""
        raise NotImplementedError

    # What a method may use.

    def _gradient(self, x: Tensor, active: Tensor | None = None, *args: Tensor, **kwargs: Any) -> Tensor:
        """``∇f_i(x)`` for the user's loss alone."""
        assert self._objective is not None
        return self._objective.gradient(x, active, *args, **kwargs)

    def _shifted(self, gradient: Tensor, x: Tensor) -> Tensor:
        """``gradient`` plus that of a wrapper's proximal term."""
        return gradient.add(x - self._outer.z, alpha=self._shift) if self._outer and self._shift else gradient

    @property
    def _shift(self) -> float:
        """The curvature that a wrapper adds."""
        return (self._outer.delta or 0.0) if self._outer else 0.0

    @property
    def _composite(self) -> bool:
        return any(group.get("prox") is not None for group in self.param_groups)

    def _prox(self, x: Tensor, step: Tensor | float) -> Tensor:
        return self._layout.prox(self.param_groups, x, step) if self._composite else x

    def _mix(self, gossip: Gossip, *parts: Tensor, changes: Sequence[Tensor] = ()) -> None:
        """Gossip in place, in one message; see ``Channel.mix``. The round's first message takes the buffers."""
        self._before_sending(*parts, *changes)
        buffers = self._buffers.read([*parts, *changes][0]) if self._buffers_due else None
        self._channel.mix(parts, gossip, changes=changes, plain=buffers)
        self._buffers_due = False
        if buffers is not None:
            self._buffers.write(buffers)

    def _before_sending(self, *parts: Tensor) -> None:
        if not self._verified:
            # Wrappers and changes of layout come after the constructor's own comparison.
            self.backend.agree(self._setup(), round=self.rounds + 1, tag=self._channel.tag + 1)
            self._verified = True
        finite = torch.stack([part.sum(1) for part in parts]).isfinite().all(0)
        if not finite.all():
            error = NonFiniteError(self.backend.workers[int(finite.int().argmin())], self.rounds + 1)
            if self._raises:
                raise error
            if self.fault is None:
                self.fault, self._fault_exchange = error, self.exchanges

    # The machinery.

    @classmethod
    def _require(cls, backend: GossipBackend) -> None:
        if not isinstance(backend, GossipBackend):
            raise TypeError(
                "the second argument must be a backend, such as DistributedBackend(Topology.ring(n)); "
                f"got {type(backend).__name__}"
            )
        if backend.topology.directed and not cls._takes_directed:
            raise ValueError(
                f"{cls.__name__} needs a fixed symmetric graph, and this one is directed or time-varying; "
                "use PushSumSONATA (method=push_sum_sonata)"
            )

    def _setup(self) -> dict[str, Any]:
        """All that the ranks, and a checkpoint and its loader, must agree on."""
        params = [p for _, p in unique_parameters(self.param_groups)]
        rows = int(self.backend.stacked)
        return {
            "method": type(self).__name__,
            "wrapper": self._outer.describe() if self._outer else "none",
            "topology": repr(self.backend.topology),
            "parameter shapes": [str(tuple(p.shape[rows:])) for p in params],
            "parameter dtypes": [str(p.dtype) for p in params],
            "requires_grad flags": [p.requires_grad for p in params],
            "buffer shapes": [str(tuple(b.shape[rows:])) for b in self._buffers.shared()],
            "local_steps": str(self.local_steps),
            **{name: "automatic" if value is None else str(value) for name, value in self._settings.items()},
        }

    def _rebuild(self) -> None:
        self._layout = layout = Layout(self.param_groups, self.backend)
        self._verified = False
        self._channel.polls = [self._joining] if self._joining else []
        if self._solver is not None:
            old, self._stepper = (self._stepper, TorchStepper(self._solver, layout.live(), layout.owners, layout.keys))
            if old is not None:
                for worker in range(len(self.backend.workers)):
                    self._stepper.restore(worker, old.export(worker))
        phase = self._local.phase if self._local else 0
        self._reset()
        if self._local is not None:
            self._local.phase = phase
        if self._outer is not None:
            self._outer.reset(self._layout, self._channel)

    def _advance(self, round: Callable[[Tensor], Tensor]) -> None:
        x = self._layout.read()
        self._buffers_due = True
        try:
            x = round(self._outer.begin(x) if self._outer else x)
            self._channel.rounds += 1
            if self._outer:
                self._outer.end(x, self._pace())
        finally:
            self._layout.write(x)

    def _end_local_round(self, active: bool) -> bool:
        """Gossip; return whether every rank has left ``join``."""
        local = self._local
        assert local is not None
        if self._joining:
            self._joining.ask(self._layout.zeros(1) + active)
        local.close(self._outer)
        try:
            self._advance(lambda t: self._local_round(local, t))
        finally:
            local.open()
        return bool(self._joining) and [0.0] in self._joining.answers()
