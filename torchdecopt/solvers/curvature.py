"""Curvature from differences of gradients, so that any closure will do."""

import math

import torch
from torch import Tensor

from torchdecopt.solvers.subproblem import Gradient, norm

POWER_ITERATIONS = 8  # for a step size; the path corrects what they miss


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
    largest = norm(change) / length
    for _ in range(iterations - 1):
        direction = unit(unit(change, noise) + 0.05 * noise, noise)
        change = gradient(x + length * direction, None) - g
        largest = torch.fmax(largest, norm(change) / length)
    return torch.where((largest > 0) & largest.isfinite(), coarse(largest, size), size)
