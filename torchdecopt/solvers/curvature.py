"""Curvature from differences of gradients, so that any closure will do."""

import math

import torch
from torch import Tensor

from torchdecopt.solvers import determinism
from torchdecopt.solvers.subproblem import Gradient, Subproblem, dot, norm

POWER_ITERATIONS = 8  # for a step size; the path corrects what they miss
_SUSPECT = 0.003  # of the gradient; so large a change over so short a probe may be noise
_LANCZOS_STEPS = 8
_CONCAVE = 0.005  # of the largest curvature: what is clearly more than the error of a difference


def fixed_noise(like: Tensor, seed: int = 0) -> Tensor:
    """A pseudo-random unit row, the same on all ranks, that leaves the global generator alone."""
    row = torch.randn(1, like.shape[1], generator=torch.Generator().manual_seed(seed), device="cpu")
    return (row / norm(row)).to(like)


def unit(rows: Tensor, fallback: Tensor) -> Tensor:
    """Each row scaled to length 1, or ``fallback`` where it has none."""
    length = norm(rows)
    return torch.where((length > 0) & length.isfinite(), rows / length, fallback)


def coarse(value: Tensor, reference: Tensor) -> Tensor:
    """``value``, with its ratio to a positive ``reference`` rounded to about two digits.

    Estimates from differences magnify rounding errors, and feed them back into the iterates. Rounded like
    this they come out the same on every backend and thread count, and still scale with the loss.
    """
    mantissa, exponent = torch.frexp(value / reference)
    return torch.where(reference > 0, torch.ldexp((128 * mantissa).round() / 128, exponent) * reference, value)


def coarse_ratio(ratio: float) -> float:
    """:func:`coarse` for a plain number."""
    mantissa, exponent = math.frexp(ratio)
    return math.ldexp(round(128 * mantissa) / 128, exponent)


def remembered(problem: Subproblem) -> Tensor:
    """The curvature of f in ``problem.memory``, which is measured if there is none yet."""
    if not problem.memory.any():
        found = smoothness(problem.gradient, problem.centre, problem.centre_gradient, problem.eps)
        problem.memory.copy_(found.clamp(min=1e-30))
    return problem.memory


def smoothness(gradient: Gradient, x: Tensor, g: Tensor, eps: float, iterations: int = 1) -> Tensor:
    """Estimate each worker's largest curvature near ``x`` by power iteration, starting along ``−g``.

    Scaling the loss scales the result alike. Where no curvature is found, the result is ``‖g‖``, the
    curvature that would end the descent at distance 1, and 0 only if ``g`` is too.
    """
    noise, size = fixed_noise(x), norm(g)
    direction = unit(-g, noise)
    shortest = math.sqrt(eps) * norm(x)
    length = shortest.clamp(min=math.sqrt(eps))
    change = gradient(x + length * direction, None) - g
    # The probe must move the gradient by far more than its rounding error, yet stay local.
    for _ in range(4):
        blind = norm(change) < 0.1 * math.sqrt(eps) * size
        blunt = ~(norm(change) <= 0.3 * size) & (0.03 * length > shortest) & (size > 0)
        retry = blind | blunt
        if not retry.any():
            break
        length = torch.where(blind, 30 * length, torch.where(blunt, 0.03 * length, length))
        change = torch.where(retry, gradient(x + length * direction, retry) - g, change)
    if (suspect := (norm(change) > _SUSPECT * size) & (size > 0)).any():
        determinism.check(gradient, x, g, norm(change) / 10, suspect)
    largest = norm(change) / length
    for _ in range(iterations - 1):
        direction = unit(unit(change, noise) + 0.05 * noise, noise)
        change = gradient(x + length * direction, None) - g
        largest = torch.fmax(largest, norm(change) / length)
    return torch.where((largest > 0) & largest.isfinite(), coarse(largest, size), size)


def concavity(gradient: Gradient, x: Tensor, g: Tensor, curvature: Tensor, eps: float, rows: Tensor) -> Tensor:
    """Estimate how much the loss of each of these ``rows`` curves down near ``x``, by a few steps of Lanczos's method.

    It is 0 unless that is clear beside the largest ``curvature``, and so beyond the error of the differences.
    """
    length = math.sqrt(eps) * torch.maximum(norm(x), norm(g) / curvature).nan_to_num(0, 0).clamp(min=eps)
    basis, images, found = [unit(g, noise := fixed_noise(x))], [], torch.zeros_like(curvature)
    for _ in range(min(_LANCZOS_STEPS, x.shape[1])):
        if not (active := rows & (found == 0) & (norm(basis[-1]) > 0)).any():
            break
        change = (gradient(x + length * basis[-1], active) - g) / length
        images.append(torch.where(active & norm(change).isfinite(), change, 0))
        small = torch.cat([dot(a, b) for a in basis for b in images], 1).unflatten(1, (len(basis), -1)).cpu()
        values = torch.linalg.eigvalsh((small + small.mT) / 2).to(x)
        clear = -values[:, :1] > max(_CONCAVE, 10 * math.sqrt(eps)) * values[:, -1:]
        found = torch.where(active & clear, -values[:, :1], found)
        rest = images[-1]
        for known in basis:
            rest = rest - dot(rest, known) * known
        basis.append(torch.where(active & (norm(rest) > _CONCAVE * norm(images[-1])), unit(rest, noise), 0))
    return coarse(found, curvature)
