"""Estimates of the constants that decide whether similarity pays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchdecopt import checks
from torchdecopt.engine.objective import ClosureGradient
from torchdecopt.engine.optimizer import Params
from torchdecopt.engine.params.buffers import Buffers
from torchdecopt.engine.params.layout import Layout
from torchdecopt.network.backend import GossipBackend
from torchdecopt.solvers.curvature import fixed_noise, unit
from torchdecopt.solvers.subproblem import norm

_SUSPECTS = 2  # workers examined for β, by each of two signs


@dataclass(frozen=True)
class Constants:
    """Norms of the workers' Hessians ``H_i`` and of their mean ``H``, at one point.

    Attributes:
        L: ``‖H‖``, the smoothness of the global objective.
        L_max: ``max_i ‖H_i‖``.
        delta: ``√‖mean_i (H_i − H)²‖``, the mean dissimilarity, which governs SPDO.
        beta: ``max_i ‖H_i − H‖``, the maximal dissimilarity, which governs SONATA's theory.
        spectral_gap: of the topology.
    """

    L: float
    L_max: float
    delta: float
    beta: float
    spectral_gap: float

    def __str__(self) -> str:
        saving = math.sqrt(self.L_max / self.delta) if self.delta else math.inf
        verdict = "pays" if saving > 2 else "pays little"
        return (
            f"L {self.L:.3g} (largest local {self.L_max:.3g}), delta {self.delta:.3g}, beta {self.beta:.3g}, "
            f"spectral gap {self.spectral_gap:.3g}. Similarity {verdict}: theory gives {saving:.1f} times "
            "fewer rounds than accelerated gradient steps."
        )


def estimate_constants(
    params: Params, backend: GossipBackend, closure: Callable[[], Any], iterations: int = 15
) -> Constants:
    """Collective: estimate L, δ and β at the workers' mean parameters, which are left unchanged.

    Power iterations on differences of gradients give lower bounds, for about ``16 · iterations`` calls of
    the closure. For β, they examine the few workers that look most dissimilar. The constants of a
    non-quadratic loss vary from point to point, and often fall on the way to the optimum.
    """
    checks.count("iterations", iterations)
    with _probe(params, backend, closure) as (gradient_at, x, eps):
        hessian = _hessian(gradient_at, backend, x, eps)
        noise = fixed_noise(x).expand_as(x)

        def mean(rows: Tensor) -> Tensor:
            return backend.mean(rows).expand_as(rows)

        def deviation(v: Tensor) -> Tensor:
            return (product := hessian(v)) - mean(product)

        def power(operator: Callable[[Tensor], Tensor], v: Tensor = noise) -> tuple[Tensor, Tensor]:
            for _ in range(iterations):
                v = operator(unit(v, noise))
            return unit(v, noise), norm(v)

        def everyone(values: Tensor) -> Tensor:
            return torch.tensor([v for part in backend.gather(values.flatten().tolist()) for v in part])

        smooth = power(lambda v: mean(hessian(v)))[1][0]
        local = everyone(power(hessian)[1])
        # mean_i (H_i − H)² v = mean_i H_i (H_i − H) v, because the deviations sum to zero.
        direction, square = power(lambda v: mean(hessian(deviation(v))))
        spread = everyone(norm(deviation(direction)))
        beta, n = float(spread.max()), backend.topology.n
        suspects = {w for sign in (local, spread) for w in sign.topk(min(n, _SUSPECTS)).indices.tolist()}
        for worker in sorted(suspects):
            only = x.new_tensor([[n * (w == worker)] for w in backend.workers])
            found = power(lambda v, only=only: mean(only * deviation(v)), direction + noise)[1]  # type: ignore[misc]
            beta = max(beta, float(found[0]))
        values = float(smooth), float(local.max()), float(square[0].sqrt()), beta
    if not all(map(math.isfinite, values)):
        raise FloatingPointError("a worker's gradient is not finite near the mean parameters; check its data")
    return Constants(*values, backend.topology.spectral_gap)


def sample_dissimilarity(
    params: Params, backend: GossipBackend, closure: Callable[[], Any], points: int = 100, seed: int = 0
) -> float:
    """Collective: δ as the SPDO paper's Appendix I.1 estimates it, from random points around zero.

    It is the largest ``√(mean_i ‖∇h_i(x) − ∇h_i(y)‖²) / ‖x − y‖``, with ``h_i = f − f_i``, over consecutive
    points whose entries have standard deviation ``1 / √(2d)``. Random directions miss the few that matter,
    so this lies far below :func:`estimate_constants`' δ.
    """
    generator, largest, last = torch.Generator().manual_seed(seed), 0.0, None
    with _probe(params, backend, closure) as (gradient_at, x, _):
        for _ in range(checks.count("points", points, 2)):
            point = torch.randn(1, x.shape[1], generator=generator).to(x).expand_as(x) / math.sqrt(2 * x.shape[1])
            gradient = gradient_at(point)
            gradient -= backend.mean(gradient)
            if last is not None:
                ratio = norm(gradient - last[1]) / norm(point - last[0])
                largest = max(largest, float(backend.mean(ratio.square()).sqrt()))
            last = point, gradient
    return largest


@contextmanager
def _probe(
    params: Params, backend: GossipBackend, closure: Callable[[], Any]
) -> Iterator[tuple[ClosureGradient, Tensor, float]]:
    """Lend the closure's gradient and the mean parameters; put everything back afterwards."""
    module = params if isinstance(params, nn.Module) else None
    groups = torch.optim.Optimizer(params.parameters() if isinstance(params, nn.Module) else params, {}).param_groups
    layout, buffers = Layout(groups, backend), Buffers(module, backend, gossiped=False)
    own, grads = layout.read(), [p.grad for p in layout.params]
    put_back = buffers.checkpoint()
    gradient_at = ClosureGradient(closure, layout, groups, buffers)
    with torch.no_grad(), backend.naming_collectives("a diagnostic"):
        try:
            yield gradient_at, backend.mean(own).expand_as(own), layout.eps
        finally:
            layout.write(own)
            for p, grad in zip(layout.params, grads, strict=True):
                p.grad = grad
            put_back()


def _hessian(gradient_at: ClosureGradient, backend: GossipBackend, x: Tensor, eps: float) -> Callable[[Tensor], Tensor]:
    """Hessian-vector products by central differences, over a length on which the gradient is linear."""

    def product(v: Tensor, length: float) -> Tensor:
        size = norm(v)
        step = length * (v / size).nan_to_num(0)
        return (gradient_at(x + step) - gradient_at(x - step)) * (size / (2 * length))

    length = eps ** (1 / 3) * max(1.0, float(norm(x[:1])))
    trial = unit(gradient_at(x), fixed_noise(x))
    coarse = product(trial, length)
    for _ in range(3):
        fine = product(trial, length / 10)
        error, size = backend.mean(torch.cat([norm(fine - coarse), norm(fine)], 1)).tolist()
        if not error > 0.05 * size or length / 10 < 100 * eps * float(norm(x[:1])):
            break
        length, coarse = length / 10, fine
    return lambda v: product(v, length)
