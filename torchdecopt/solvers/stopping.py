"""When an inner solve is accurate enough.

A rule gives each worker a bound on ``‖∇F‖``, or on the gradient mapping if there is a prox. Whatever the
rule, a solver also stops after its ``steps``, and once rounding hides further progress.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchdecopt import checks
from torchdecopt.solvers.subproblem import Subproblem


class StoppingRule(ABC):
    """A test of one worker's inner solve."""

    @abstractmethod
    def bound(self, problem: Subproblem, distance: Tensor) -> Tensor | float:
        """The residual at which to stop, given each worker's ``‖t − centre‖``."""


@dataclass(frozen=True)
class RelativeTolerance(StoppingRule):
    """``‖∇F‖ ≤ sigma · λ ‖t − c‖``, the rule of SPDO. Under DCatalyst, λ includes its δ."""

    sigma: float = 1.0

    def __post_init__(self) -> None:
        checks.number("sigma", self.sigma)

    def bound(self, problem: Subproblem, distance: Tensor) -> Tensor:
        return self.sigma * (problem.lam + problem.shift) * distance


@dataclass(frozen=True)
class AbsoluteTolerance(StoppingRule):
    """``‖∇F‖ ≤ tolerance``."""

    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        checks.number("tolerance", self.tolerance)

    def bound(self, problem: Subproblem, distance: Tensor) -> float:
        return self.tolerance


@dataclass(frozen=True)
class PolynomialTightening(StoppingRule):
    """``‖∇F‖² ≤ λ (λ + mu) / ((r + 1)(r + 2)) · ‖t − c‖²`` in round r: the rule of Inexact-PDO."""

    mu: float = 0.0

    def __post_init__(self) -> None:
        checks.number("mu", self.mu, zero=True)

    def bound(self, problem: Subproblem, distance: Tensor) -> Tensor:
        r = problem.outer_round
        return math.sqrt(problem.lam * (problem.lam + self.mu) / ((r + 1) * (r + 2))) * distance


@dataclass(frozen=True)
class GeometricTightening(StoppingRule):
    """``‖∇F‖ ≤ (1 − √(mu / λ))^k (16/17)^j ‖t − c‖`` in round j of DCatalyst's outer loop k.

    The rule of Inexact Accelerated SONATA, in the computable form of the SPDO paper's Appendix H.1.
    """

    mu: float = 0.0

    def __post_init__(self) -> None:
        checks.number("mu", self.mu, zero=True)

    def bound(self, problem: Subproblem, distance: Tensor) -> Tensor:
        rate = 1 - math.sqrt(self.mu / problem.lam) if problem.lam > self.mu else 0.0
        return rate**problem.outer_round * (16 / 17) ** problem.inner_round * distance
