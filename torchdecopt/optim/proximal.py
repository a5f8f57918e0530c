"""The round that SONATA, SPDO and Accelerated-SPDO share: track, solve locally, gossip."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdecopt import _checks
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, PlainGossip, cheapest, settling_rounds
from torchdecopt.optim.base import DecentralizedOptimizer, Params
from torchdecopt.optim.local import LocalSteps
from torchdecopt.optim.similarity import LOOSEST, Similarity
from torchdecopt.prox import ProxLike
from torchdecopt.solvers.barzilai_borwein import BarzilaiBorwein
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.curvature import smoothness
from torchdecopt.solvers.gradient import GradientDescent
from torchdecopt.solvers.subproblem import Solution, Subproblem, norm
from torchdecopt.solvers.torch_solver import TorchSolver

Inner = InnerSolver | TorchSolver
Send = Callable[..., None]

_DAMPING = 0.3
_TWO_MESSAGE_CONTRACTION = 0.4


def check_gossip(gossip: Gossip | None, backend: GossipBackend) -> None:
    """Refuse an operator that is none, or does not fit the graph."""
    if gossip is None:
        return
    if not isinstance(gossip, Gossip):
        raise TypeError(f"gossip must be an operator such as ChebyshevGossip(8), got {gossip!r}")
    if backend.topology.directed and not isinstance(gossip, PlainGossip):
        raise ValueError(f"{type(gossip).__name__} needs a fixed symmetric graph; use PlainGossip")
    gossip._schedule(backend.topology)


def local_solver(inner: Inner | None) -> TorchSolver:
    """The torch optimizer that takes the steps of the ``local_steps`` style."""
    if isinstance(inner, TorchSolver) and inner.steps is None:
        return inner
    if type(inner) is GradientDescent and inner.lr is not None and not inner._limits_given:
        return TorchSolver(torch.optim.SGD, lr=inner.lr)
    raise ValueError(
        "local_steps needs an inner solver with a step size and no step count or stopping rule of its own, "
        f"such as inner=TorchSolver(torch.optim.SGD, lr=0.1) (inner=sgd in the app); got {inner!r}"
    )


class ProximalMethod(DecentralizedOptimizer):
    """Around a centre ``c``, with the correction ``h`` starting at 0::

        g = ∇f_i(c);   h ← mix(h + g) − g;   t ≈ argmin f_i(x) + ⟨h, x⟩ + λ/2 ‖x − c‖² + r(x)

    A subclass says where the centre is, and what follows the solve.

    With one message a round, the solve comes first and uses the ``h`` of the round before, and ``h + g``
    travels with the iterates. The delay would let stiff directions swing, so the solve also gets
    ``0.3 (g − g⁻)``, a damping in proportion to the local curvature that vanishes at the optimum. Self-tuning
    scales it down for workers that are alike, which have no need of it.
    """

    _saved: ClassVar[tuple[str, ...]] = ("_h", "_memory", "_last_gradient", "_started", "_similarity")
    _needs_final_gradient: ClassVar[bool] = True

    def __init__(
        self,
        params: Params,
        backend: GossipBackend,
        lam: float | None,
        mu: float | None,
        inner: Inner | None,
        gossip: Gossip | None,
        prox: ProxLike | None,
        settings: dict[str, Any],
        defaults: dict[str, Any],
        /,
        *,
        local_steps: int | None = None,
        messages: int | None = None,
        tracker_init: str = "gossip",
        **options: Any,
    ) -> None:
        self._require(backend)
        check_gossip(gossip, backend)
        if inner is not None and not isinstance(inner, Inner):
            raise TypeError(f"inner must be a solver such as TorchSolver(torch.optim.SGD, lr=0.1), got {inner!r}")
        self._given_lam, self._mu = lam, _checks.optional("mu", mu, zero=True)
        self._init = _checks.choice("tracker_init", tracker_init, ("gossip", "zero", "exact"))
        _checks.choice("messages", messages, (None, 1, 2))
        self._tunes = lam is None and local_steps is None and self._solves
        self._messages = messages or (1 if self._tunes or local_steps is not None else 2)
        if local_steps is not None:
            if messages == 2 or tracker_init == "exact":
                raise ValueError("with local_steps a round is one message and h starts at 0; drop the option")
            inner, gossip = local_solver(inner), gossip or PlainGossip()
        self._given_gossip = gossip
        self._contraction = LOOSEST if self._messages == 1 else _TWO_MESSAGE_CONTRACTION
        self._gossip = gossip or cheapest(backend.topology, self._contraction)
        self._inner = inner or BarzilaiBorwein()
        solver = self._inner if isinstance(self._inner, TorchSolver) else None
        if solver is not None:
            defaults = {**defaults, **solver.defaults}
        elif isinstance(self._inner, InnerSolver) and self._inner.lr is not None:
            defaults = {**defaults, "lr": self._inner.lr}
        settings = {
            "lam": lam,
            "mu": self._mu,
            "gossip": gossip,
            "messages": self._messages,
            "tracker_init": tracker_init,
            "inner solver": solver or type(self._inner).__name__,
            **settings,
        }
        super().__init__(params, backend, {**defaults, "prox": prox}, settings, solver, local_steps, **options)

    @property
    def correction(self) -> Tensor:
        """A copy of ``h``, ``[workers, d]``. It sums to zero over all workers."""
        return self._h.clone()

    @property
    def _solves(self) -> bool:
        """Whether the subproblem keeps ``f_i`` whole, so that λ must match the dissimilarity."""
        return True

    def _centre(self, x: Tensor, lam: float) -> Tensor:
        return x

    def _update(self, x: Tensor, c: Tensor, t: Tensor, descent: Tensor, lam: float, send: Send) -> Tensor:
        """Form the new parameters. ``descent`` is ``−(∇f_i(t) + h) / λ``; ``send`` gossips in place."""
        raise NotImplementedError

    def _drop_momentum(self) -> None:
        """Called when the self-tuning finds the run diverging or stalled."""

    def _reset(self) -> None:
        layout = self._layout
        self._h, self._memory, self._started = layout.zeros(), layout.zeros(1), False
        delayed = self._messages == 1 and self.local_steps is None
        self._last_gradient = layout.zeros() if delayed else None
        self._similarity = Similarity(self._channel, self._h, layout.eps, self._mu or 0.0) if self._tunes else None
        if self.local_steps is not None:
            assert self._stepper is not None and self._solver is not None
            self._local = LocalSteps(
                layout, self._stepper, self.local_steps, self._given_lam, self._h, self._solver.reset
            )

    def _round(self, x: Tensor) -> Tensor:
        first = not self._started
        c = x if first else self._centre(x, self._lam())
        raw = self._gradient(c)
        g = self._shifted(raw, c)
        if first:
            self._start(c, raw, g)
        elif self._messages == 2:
            self._track(g)
        lam, h = self._lam(), self._h
        if self._last_gradient is not None and not first:
            damping = _DAMPING * (self._similarity.unlikeness if self._similarity else 1)
            h = h.add(raw - self._last_gradient, alpha=damping)
        solution = self._solve(c, raw, g, h, lam)
        descent = solution.x - c  # what an exact solve would give, for methods that need no more
        if self._needs_final_gradient and solution.gradient is not None:
            descent = (solution.gradient + h).div_(-lam)
        residual = norm(solution.x - c) * (lam + self._shift) if self._composite else norm(g + self._h)

        def send(*parts: Tensor) -> None:
            self._track(g, *parts) if self._messages == 1 else self._mix(self._operator(), *parts)

        result = self._update(x, c, solution.x, descent, lam, send)
        self._started = True
        if self._last_gradient is not None:
            self._last_gradient = raw
        if self._similarity and self._similarity.observe(c, raw, self._h, residual, solution.unsolved, first):
            self._drop_momentum()
        return result

    def _start(self, c: Tensor, raw: Tensor, g: Tensor) -> None:
        """The first round's tracking, and the first estimates."""
        self._before_sending(g)
        before = self.exchanges
        if self._similarity is not None:
            curvature = smoothness(self._gradient, c, raw, self._layout.eps)
            if isinstance(self._inner, BarzilaiBorwein):
                self._memory.copy_(curvature.clamp(min=1e-30))
            self._similarity.start(curvature, lambda: self._track(g))
        if self._init == "exact":
            self._h.copy_(self.backend.mean(g, round=self.rounds + 1) - g)
        elif self._init == "zero":
            self._h.zero_()
        elif self.exchanges == before:
            self._track(g)

    def _track(self, g: Tensor, *parts: Tensor) -> None:
        """``h ← mix(h + g) − g``, in one message with ``parts``."""
        change = self._h + g
        self._mix(self._operator(), *parts, changes=[change])
        self._h += change

    def _solve(self, c: Tensor, raw: Tensor, g: Tensor, h: Tensor, lam: float) -> Solution:
        outer = self._outer
        problem = Subproblem(
            centre=c,
            centre_gradient=g,
            correction=h,
            lam=lam,
            gradient=lambda x, active: self._shifted(self._gradient(x, active), x),
            prox=self._prox if self._composite else None,
            lr=self._layout.option(self.param_groups, "lr") if "lr" in self.defaults else None,
            memory=self._memory,
            eps=self._layout.eps,
            shift=self._shift,
            outer_round=outer.count if outer else self.rounds,
            inner_round=outer.inner_round if outer else 0,
        )
        if isinstance(self._inner, InnerSolver):
            return self._inner.solve(problem, self._needs_final_gradient)
        return self._solve_with_torch(problem, self._inner)

    def _solve_with_torch(self, problem: Subproblem, solver: TorchSolver) -> Solution:
        assert self._stepper is not None
        if problem.prox is not None:
            raise ValueError("a TorchSolver cannot apply a prox; use NesterovDescent, or the default inner solver")
        if solver.reset:
            self._stepper.optimizer.state.clear()
        # Weight decay is part of the objective here, and so of the gradient already.
        groups = [{**group, "weight_decay": 0.0} for group in self.param_groups]
        layout, x, gradient = self._layout, problem.centre, problem.centre_gradient
        for left in reversed(range(solver.steps or 10)):
            layout.write(x)
            self._stepper.step(layout.live(), layout.views(problem.slope(x, gradient)), groups)
            layout.commit()
            x = layout.read()
            if left or self._needs_final_gradient:
                gradient = problem.gradient(x, None)
        return Solution(x, gradient if self._needs_final_gradient else None, torch.zeros_like(self._memory))

    def _lam(self) -> float:
        if self._similarity is None:
            return self._given_lam or 0.0
        # A wrapper's proximal term does λ's work.
        return max(self._similarity.lam - self._shift, 0.05 * self._similarity.lam)

    def _operator(self) -> Gossip:
        tuner = self._similarity
        if tuner is None or self._given_gossip is not None:
            return self._gossip
        return cheapest(self.backend.topology, min(tuner.contraction, self._contraction) * 0.7 ** min(tuner.strikes, 4))

    def _tuning(self) -> dict[str, float | None]:
        lr = float(self.param_groups[0]["lr"]) if "lr" in self.defaults else None
        return {"lam": self._lam() or self._given_lam, "lr": lr, "gossip_steps": self._operator().steps}

    def _pace(self) -> tuple[float | None, int]:
        if self._local is not None:
            return self._given_lam or None, 2
        rounds = settling_rounds(self.backend.topology, self._gossip)
        return (self._similarity.lam, rounds) if self._similarity else (self._given_lam or None, max(2, rounds))
