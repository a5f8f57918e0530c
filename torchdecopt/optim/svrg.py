"""The loopless SVRG gradient estimator, for the variance-reduced methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdecopt import _checks
from torchdecopt._state import Stateful
from torchdecopt.network.backend import GossipBackend
from torchdecopt.optim.first_order import FirstOrderMethod
from torchdecopt.optim.outer_loop import stretched
from torchdecopt.optim.step_size import POWER_ITERATIONS
from torchdecopt.solvers.curvature import smoothness

_PROBE_BATCHES = 3


class LooplessSVRG(Stateful):
    """Estimates ``∇f_i(x)`` as ``∇f_B(x) − ∇f_B(snapshot) + ∇f_i(snapshot)`` for a random batch B.

    The snapshot moves to ``x`` with probability ``batch_size / samples``. Every draw is a function of the
    seed, the worker and the round, so a run repeats and resumes on any number of ranks.
    """

    _saved = ("snapshot", "snapshot_gradient", "ready", "share")

    def __init__(
        self,
        backend: GossipBackend,
        num_samples: int | Sequence[int] | None,
        batch_size: int,
        importance: Any,
        seed: int,
    ) -> None:
        self._backend = backend
        self.batch_size, self.seed = _checks.count("batch_size", batch_size), _checks.count("seed", seed, 0)
        hosted = len(backend.workers)
        if num_samples is None:
            raise ValueError("num_samples is required: the number of samples of each hosted worker")
        sizes = np.broadcast_to(num_samples, hosted) if np.ndim(num_samples) == 0 else np.asarray(num_samples)
        if sizes.shape != (hosted,):
            raise ValueError(f"num_samples needs one number, or one for each of the {hosted} hosted workers")
        self._sizes = [_checks.count("num_samples", size) for size in sizes.tolist()]
        self._chances: list[np.ndarray] | None = None
        if importance is not None:
            rows = [
                torch.as_tensor(row).double().cpu().numpy() for row in (importance if backend.stacked else [importance])
            ]
            if [row.shape for row in rows] != [(size,) for size in self._sizes] or not all(
                (np.isfinite(row) & (row > 0)).all() for row in rows
            ):
                raise ValueError("importance needs a positive number for each sample of each hosted worker")
            self._chances = [row / row.sum() for row in rows]
            self._cumulative = [np.cumsum(row) for row in self._chances]
        # The smallest batch_size / samples of any worker, once the workers have agreed on it.
        self.share = 0.0

    def reset(self, like: Tensor) -> None:
        """Start afresh."""
        self.snapshot, self.snapshot_gradient, self.ready = like.clone(), like.clone(), False

    def estimate(self, method: FirstOrderMethod, x: Tensor) -> Tensor:
        """The estimate at ``x``, for the user's loss alone: a wrapper's term is exact, and added outside."""
        cost = self.batch_size / torch.tensor(self._sizes, dtype=torch.float64)
        if not self.ready:
            self.snapshot, self.snapshot_gradient = x, method._gradient(x)
            self._start(method, x, cost)
            return self.snapshot_gradient
        batch, chance = self._draw(x, method.rounds + _PROBE_BATCHES)
        here, there = (method._gradient(point, None, *batch, cost=cost) for point in (x, self.snapshot))
        result = here - there + self.snapshot_gradient
        moves = (chance < cost)[:, None].to(x.device)
        if moves.any():
            self.snapshot_gradient = torch.where(moves, method._gradient(x, moves), self.snapshot_gradient)
            self.snapshot = torch.where(moves, x, self.snapshot)
        return result

    def _start(self, method: FirstOrderMethod, x: Tensor, cost: Tensor) -> None:
        """Agree on the snapshots' pace and, for the default step size, on the batches' smoothness."""
        method._before_sending(self.snapshot_gradient)
        largest = x.new_zeros(len(x), 1)
        for draw in range(_PROBE_BATCHES if method._smoothness is not None else 0):
            batch, _ = self._draw(x, draw)

            def gradient(point: Tensor, active: Tensor | None, batch: tuple[Tensor, Tensor] = batch) -> Tensor:
                return method._gradient(point, active, *batch, cost=cost)

            found = smoothness(gradient, x, gradient(x, None), method._layout.eps, POWER_ITERATIONS)
            largest = torch.maximum(largest, found)
        curvature, period = method._channel.flood(torch.cat([largest, (1 / cost)[:, None].to(x)], 1))
        if method._smoothness is not None:
            method._smoothness.value = curvature if 0 < curvature < np.inf else 1.0
        self.share, self.ready = min(1.0, 1 / period), True

    def _draw(self, like: Tensor, number: int) -> tuple[tuple[Tensor, Tensor], Tensor]:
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

    def pace(self, advice: tuple[float | None, int]) -> tuple[float | None, int]:
        """Stretch a deterministic method's advice to a wrapper, so that snapshots keep up with the centre."""
        return stretched(advice, round(0.4 / self.share)) if self.share else advice
