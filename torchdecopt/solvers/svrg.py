"""The loopless SVRG gradient estimator, for the variance-reduced methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.rule import Context, Pace
from torchdecopt.engine.state import State, Vector
from torchdecopt.network.backend import GossipBackend
from torchdecopt.solvers.curvature import POWER_ITERATIONS, smoothness

_PROBE_BATCHES = 3  # on which the smoothness of a batch is measured
_SNAPSHOTS_PER_LOOP = 0.4  # under an outer loop, so that the snapshots keep up with its centre


@dataclass(frozen=True)
class Snapshot(State):
    """The point of the last full gradient of the loss."""

    prefix = "svrg/"

    snapshot: Vector
    snapshot_gradient: Vector
    ready: bool = False
    share: float = 0.0  # the smallest batch_size / samples of any worker


class LooplessSVRG:
    """Estimates ``∇f_i(x)`` as ``∇f_B(x) − ∇f_B(snapshot) + ∇f_i(snapshot)`` for a random batch B.

    The snapshot moves to ``x`` with probability ``batch_size / samples``. Every draw is a function of the
    seed, the worker and the round, so a run repeats and resumes on any number of ranks.
    """

    def __init__(
        self,
        backend: GossipBackend,
        num_samples: int | Sequence[int] | None,
        batch_size: int,
        importance: Any,
        seed: int,
    ) -> None:
        self._backend = backend
        self.batch_size, self.seed = checks.count("batch_size", batch_size), checks.count("seed", seed, 0)
        hosted = len(backend.workers)
        if num_samples is None:
            raise ValueError("num_samples is required: the number of samples of each hosted worker")
        sizes = np.broadcast_to(num_samples, hosted) if np.ndim(num_samples) == 0 else np.asarray(num_samples)
        if sizes.shape != (hosted,):
            raise ValueError(f"num_samples needs one number, or one for each of the {hosted} hosted workers")
        self._sizes = [checks.count("num_samples", size) for size in sizes.tolist()]
        self._chances: list[np.ndarray] | None = None
        self._means: list[float] = []
        if importance is not None:
            rows = [
                torch.as_tensor(row).double().cpu().numpy() for row in (importance if backend.stacked else [importance])
            ]
            if [row.shape for row in rows] != [(size,) for size in self._sizes] or not all(
                (np.isfinite(row) & (row > 0)).all() for row in rows
            ):
                raise ValueError("importance needs a positive number for each sample of each hosted worker")
            self._chances = [row / row.sum() for row in rows]
            self._means = [float(row.mean()) for row in rows]
            self._cumulative = [np.cumsum(row) for row in self._chances]
        self._cost = self.batch_size / torch.tensor(self._sizes, dtype=torch.float64)

    def init(self, x: Tensor) -> Snapshot:
        """The state before :meth:`start`."""
        return Snapshot(torch.zeros_like(x), torch.zeros_like(x))

    def start(self, x: Tensor, context: Context, measure: bool) -> tuple[Snapshot, float]:
        """Take the first snapshot and agree on their pace; if asked, ``measure`` the smoothness of a batch too."""
        objective = context.objective
        full = objective.loss_gradient(x)
        context.link.require_finite(full)
        largest = x.new_zeros(len(x), 1)
        for number in range(_PROBE_BATCHES if measure else 0):
            batch, _ = self.draw(x, number)

            def gradient(point: Tensor, active: Tensor | None, batch: tuple[Tensor, Tensor] = batch) -> Tensor:
                return objective.loss_gradient(point, active, *batch, cost=self._cost)

            largest = largest.maximum(smoothness(gradient, x, gradient(x, None), objective.eps, POWER_ITERATIONS))
        curvature, period = context.link.flood(torch.cat([largest, (1 / self._cost)[:, None].to(x)], 1))
        return Snapshot(x, full, True, min(1.0, 1 / period)), curvature

    def estimate(self, state: Snapshot, x: Tensor, context: Context, successor: Tensor) -> tuple[Snapshot, Tensor]:
        """The estimate at ``x``, for the loss alone: an outer loop's term is exact, and added outside.

        A snapshot whose turn has come moves to ``successor``.
        """
        gradient = context.objective.loss_gradient
        batch, chance = self.draw(x, context.rounds + _PROBE_BATCHES)
        here, there = (gradient(point, None, *batch, cost=self._cost) for point in (x, state.snapshot))
        result = here - there + state.snapshot_gradient
        moves = (chance < self._cost)[:, None].to(x.device)
        if moves.any():
            full = torch.where(moves, gradient(successor, moves), state.snapshot_gradient)
            state = state.replace(snapshot=torch.where(moves, successor, state.snapshot), snapshot_gradient=full)
        return state, result

    def mean_smoothness(self, like: Tensor, context: Context) -> float:
        """Agree on the largest of the workers' means of ``importance``; infinite without it."""
        return math.inf if self._chances is None else context.link.flood(like.new_tensor(self._means)[:, None])[0]

    def pace(self, state: Snapshot, advice: Pace) -> Pace:
        """A deterministic method's advice to an outer loop, stretched for the snapshots."""
        return advice.stretched(round(_SNAPSHOTS_PER_LOOP / state.share)) if state.share else advice

    def draw(self, like: Tensor, number: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """A batch's indices and weights, and one more uniform number per worker."""
        indices, weights, chances = [], [], []
        for i, (worker, size) in enumerate(zip(self._backend.workers, self._sizes, strict=True)):
            uniform = np.random.default_rng([self.seed, worker, number]).random(self.batch_size + 1)
            chances.append(uniform[0])
            if self._chances is None:
                indices.append((uniform[1:] * size).astype(np.int64))
                weights.append(np.full(self.batch_size, 1 / self.batch_size))
            else:
                indices.append(np.searchsorted(self._cumulative[i], uniform[1:]).clip(max=size - 1))
                weights.append(1 / (self.batch_size * size * self._chances[i][indices[-1]]))
        rows = slice(None) if self._backend.stacked else 0
        batch = (
            torch.from_numpy(np.stack(indices))[rows].to(like.device),
            torch.from_numpy(np.stack(weights))[rows].to(like),
        )
        return batch, torch.tensor(chances)
