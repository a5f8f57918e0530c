"""The papers' own tunings, computed from :func:`~torchdecopt.estimate_constants`.

The self-tuning defaults are nearly always cheaper; these serve comparisons with the theory. Further keyword
arguments go to the method, and override the tuning. Constants are rounded to three digits, so that a run
resumed on other ranks gets the same settings. The papers' bounds on the gossip steps are far too cautious
to run, so ``gossip`` keeps the method's default unless a preset says otherwise.
"""

import math
from typing import Any

from torchdecopt import checks
from torchdecopt.diagnostics import Constants
from torchdecopt.engine.optimizer import DecentralizedOptimizer, Params
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import HubAverage, LazyFastGossip, lazy_rho
from torchdecopt.optim.accelerated_spdo import AcceleratedSPDO
from torchdecopt.optim.dcatalyst import DCatalyst
from torchdecopt.optim.dpag import DPAG
from torchdecopt.optim.mudag import Mudag
from torchdecopt.optim.pmgt_lsvrg import PMGTLSVRG
from torchdecopt.optim.puda import PUDA
from torchdecopt.optim.sonata import SONATA
from torchdecopt.optim.spdo import SPDO
from torchdecopt.optim.vr_extra import VREXTRA
from torchdecopt.solvers.gradient import NesterovDescent
from torchdecopt.solvers.stopping import AbsoluteTolerance, GeometricTightening, PolynomialTightening, RelativeTolerance

__all__ = [
    "accelerated_extra",
    "accelerated_s_dane",
    "accelerated_sonata",
    "accelerated_sonata_star",
    "accelerated_spdo",
    "dane",
    "dcatalyst_pmgt_lsvrg",
    "dcatalyst_puda",
    "dcatalyst_vr_extra",
    "dpag",
    "inexact_accelerated_sonata",
    "inexact_pdo",
    "mudag",
    "s_dane",
    "sonata_star",
    "spdo",
]


def inexact_pdo(params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any) -> SONATA:
    """SPDO paper, Theorem 1 and Appendix H.1: ``λ = 4δ``, with a tolerance that tightens each round."""
    tuning = {
        "lam": 4 * _similarity(constants.delta, constants),
        "inner": NesterovDescent(stop=PolynomialTightening(mu)),
    }
    return SONATA(params, backend, **{**tuning, **kwargs})


def spdo(params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any) -> SPDO:
    """SPDO paper, Theorem 3: ``λ = 20δ`` and ``σ² = 1/10``."""
    tuning = {
        "lam": 20 * _similarity(constants.delta, constants),
        "inner": NesterovDescent(stop=RelativeTolerance(10**-0.5)),
    }
    return SPDO(params, backend, mu=mu, **{**tuning, **kwargs})


def accelerated_spdo(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> AcceleratedSPDO:
    """SPDO paper, Theorem 5: ``λ = 96δ`` and ``σ² = 1/352``."""
    tuning = {
        "lam": 96 * _similarity(constants.delta, constants),
        "inner": NesterovDescent(stop=RelativeTolerance(352**-0.5)),
    }
    return AcceleratedSPDO(params, backend, mu=mu, **{**tuning, **kwargs})


def accelerated_sonata(
    params: Params,
    backend: GossipBackend,
    constants: Constants,
    mu: float = 0.0,
    surrogate: str = "full",
    **kwargs: Any,
) -> DCatalyst:
    """DCatalyst over SONATA, with ``K`` = β for the full surrogate and L for the linear one.

    ``δ = K − μ`` and ``⌈log(K / μ)⌉`` inner rounds, or the growing loop for ``mu=0``. The full surrogate has
    ``λ = β`` and solves to 1e-8; the linear one has ``λ = L + δ``.
    """
    if checks.choice("surrogate", surrogate, ("full", "linear")) == "full":
        constant = _similarity(constants.beta, constants)
        tuning = {"lam": constant, "inner": NesterovDescent(steps=1000, stop=AbsoluteTolerance(1e-8))}
    else:
        constant = _rounded(constants.L)
        tuning = {"lam": constant + max(constant - mu, 0)}
    return _catalyst(SONATA(params, backend, surrogate=surrogate, **{**tuning, **kwargs}), constant, mu)


def inexact_accelerated_sonata(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """:func:`accelerated_sonata` with inner solves whose tolerance tightens geometrically."""
    kwargs.setdefault("inner", NesterovDescent(stop=GeometricTightening(mu)))
    return accelerated_sonata(params, backend, constants, mu, **kwargs)


def dcatalyst_puda(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """DCatalyst paper, section 4.2: δ brings the condition number down to the network's, ``1 / gap``."""
    gap = constants.spectral_gap
    return _catalyst(PUDA(params, backend, **kwargs), _rounded(constants.L_max * gap), mu, stretch=1 / gap)


def dcatalyst_pmgt_lsvrg(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """DCatalyst paper, section 7.3.1: ``δ = L − μ`` and ``⌈log(L / μ)⌉`` inner rounds."""
    return _catalyst(PMGTLSVRG(params, backend, **kwargs), _rounded(constants.L), mu)


def dcatalyst_vr_extra(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """DCatalyst paper, section 7.3.2: ``δ = L − μ`` and ``⌈log(L / μ) / 2⌉`` inner rounds."""
    return _catalyst(VREXTRA(params, backend, **kwargs), _rounded(constants.L), mu, stretch=0.5)


def accelerated_extra(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """Catalyst over EXTRA, the papers' ACC-EXTRA and Cata-EXTRA (Li and Lin, 2020), with ``δ = gap · L_max − μ``.

    It has the inner rounds of the Accelerated SONATA paper's B.1, ``⌈log(L_max / (μ gap)) / (5 gap)⌉``, or the
    growing loop for ``mu=0``.
    """
    gap, largest = constants.spectral_gap, _rounded(constants.L_max)
    rounds = None
    if checks.number("mu", mu, zero=True):
        rounds = max(1, math.ceil(math.log(largest / (mu * gap)) / (5 * gap)))
    base = PUDA(params, backend, **{"variant": "extra", **kwargs})
    return DCatalyst(base, max(_rounded(largest * gap) - mu, 0.0), mu, rounds)


def mudag(params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any) -> Mudag:
    """Accelerated SONATA paper, B.1: ``⌈log(L_max / μ) / (5 √(1 − ρ))⌉`` fast gossip steps on ``(I + W) / 2``."""
    return Mudag(params, backend, mu=mu, **{**_multi_consensus(backend, constants, mu), **kwargs})


def dpag(params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any) -> DPAG:
    """With the gossip of :func:`mudag`, since the DCatalyst paper does not state its own."""
    return DPAG(params, backend, mu=mu, **{**_multi_consensus(backend, constants, mu), **kwargs})


def sonata_star(params: Params, backend: GossipBackend, constants: Constants, **kwargs: Any) -> SONATA:
    """SONATA paper, Algorithm 3.2: exact averages through a hub, and ``λ = β``."""
    tuning = {"lam": _similarity(constants.beta, constants), "gossip": HubAverage()}
    return SONATA(params, backend, **{**tuning, **kwargs})


def accelerated_sonata_star(
    params: Params, backend: GossipBackend, constants: Constants, mu: float = 0.0, **kwargs: Any
) -> DCatalyst:
    """Accelerated SONATA paper, Algorithm 4: :func:`accelerated_sonata` through a hub."""
    return accelerated_sonata(params, backend, constants, mu, **{"gossip": HubAverage(), **kwargs})


def dane(params: Params, backend: GossipBackend, **kwargs: Any) -> SONATA:
    """DANE: full SONATA with exact averages through a hub. ``lam`` tunes itself unless given."""
    return SONATA(params, backend, **{"gossip": HubAverage(), "messages": 2, **kwargs})


def s_dane(params: Params, backend: GossipBackend, mu: float | None = None, **kwargs: Any) -> SPDO:
    """S-DANE: SPDO with exact averages through a hub. ``lam`` tunes itself unless given."""
    return SPDO(params, backend, mu=mu, **{"gossip": HubAverage(), "messages": 2, **kwargs})


def accelerated_s_dane(
    params: Params, backend: GossipBackend, mu: float | None = None, **kwargs: Any
) -> AcceleratedSPDO:
    """Accelerated S-DANE: Accelerated-SPDO with exact averages through a hub."""
    return AcceleratedSPDO(params, backend, mu=mu, **{"gossip": HubAverage(), "messages": 2, **kwargs})


def _catalyst(base: DecentralizedOptimizer, constant: float, mu: float, stretch: float = 1.0) -> DCatalyst:
    checks.number("mu", mu, zero=True)
    rounds = max(1, math.ceil(stretch * math.log(constant / mu))) if mu else None
    return DCatalyst(base, max(constant - mu, 0.0), mu, rounds)


def _multi_consensus(backend: GossipBackend, constants: Constants, mu: float) -> dict[str, Any]:
    if not mu or not backend.topology.fixed:
        return {}  # the method refuses these, with its remedy
    digits = math.log(_rounded(constants.L_max) / checks.number("mu", mu))
    steps = max(1, math.ceil(digits / (5 * math.sqrt(1 - lazy_rho(backend.topology)))))
    return {"gossip": LazyFastGossip(steps)}


def _similarity(value: float, constants: Constants) -> float:
    """A dissimilarity, kept above zero for workers with identical data."""
    return _rounded(max(value, 1e-6 * constants.L))


def _rounded(value: float) -> float:
    return float(f"{checks.number('the estimated curvature', value):.3g}")
