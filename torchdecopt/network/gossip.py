"""Gossip operators: polynomials in the mixing matrix that approximate the average."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchdecopt import checks
from torchdecopt.network.topology import Topology

_CENTRE_TRIES = 16  # it takes more only to prove it of graphs such as rings, where any worker is a centre


@dataclass(frozen=True)
class Schedule:
    """The recurrence ``a⁺ = α W a + β a + γ a⁻``, one ``(α, β, γ)`` per exchange, each summing to 1.

    It starts from ``a⁻ = a``. The result moves from the input by ``gain`` times the way to the last iterate.
    """

    terms: tuple[tuple[float, float, float], ...]
    gain: float = 1.0

    def at(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The operator's eigenvalues, for those of W."""
        current = previous = np.ones_like(eigenvalues)
        for alpha, beta, gamma in self.terms:
            current, previous = (alpha * eigenvalues + beta) * current + gamma * previous, current
        return 1 + self.gain * (current - 1)


@dataclass(frozen=True)
class Relay:
    """An exact average along a tree, with one matrix per exchange.

    On the way in, a level's parents add ``Σ_j w_ij (a_j − a_i)`` over their children, and then hold the mean
    of their subtrees. On the way out, each level takes its parents' values.
    """

    inward: tuple[sparse.csr_array, ...]
    outward: tuple[sparse.csr_array, ...]
    depths: np.ndarray  # each worker's distance from the root
    sizes: np.ndarray  # the workers in its subtree

    def speakers(self, hop: int) -> np.ndarray:
        """For each worker, the size of its subtree if it sends in that exchange, and otherwise 0."""
        levels = len(self.inward)
        if hop < levels:
            return self.sizes * (self.depths == levels - hop)
        return self.sizes * ((self.depths == hop - levels) & (self.sizes > 1))


@dataclass(frozen=True)
class InTurn:
    """One plain exchange on each of the next ``steps`` graphs of a cycle."""

    steps: int


Plan = Schedule | Relay | InTurn


@dataclass(frozen=True)
class Gossip(ABC):
    """An operator that takes ``steps`` exchanges."""

    steps: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.count("gossip steps", self.steps))

    @abstractmethod
    def plan(self, topology: Topology) -> Plan:
        """The exchanges that the operator makes on ``topology``."""

    def exchanges(self, topology: Topology) -> int:
        """How many it is asked to make there."""
        return self.steps


class PlainGossip(Gossip):
    """``a ← W a``, ``steps`` times. The only operator for directed and changing graphs.

    On ``Topology.one_peer``, each step is with the next peer.
    """

    def plan(self, topology: Topology) -> Schedule | InTurn:
        if self.steps > 1 and topology.period > 1 and not topology.directed:
            return InTurn(self.steps)
        return Schedule(((1.0, 0.0, 0.0),) * self.steps)


class FastGossip(Gossip):
    """``a⁺ = (1 + γ) W a − γ a⁻`` with ``γ = (1 − √(1 − ρ²)) / (1 + √(1 − ρ²))``, ``steps`` times."""

    def plan(self, topology: Topology) -> Schedule:
        gamma = _momentum(topology.rho)
        return Schedule(((1 + gamma, 0.0, -gamma),) * self.steps)


class LazyFastGossip(Gossip):
    """:class:`FastGossip` on ``(I + W) / 2``, for the papers that need a positive semidefinite matrix."""

    def plan(self, topology: Topology) -> Schedule:
        gamma = _momentum(lazy_rho(topology))
        return Schedule((((1 + gamma) / 2, (1 + gamma) / 2, -gamma),) * self.steps)


def lazy_rho(topology: Topology) -> float:
    """The ρ of ``(I + W) / 2``."""
    return (1 + topology.spectrum[1]) / 2


def _momentum(rho: float) -> float:
    root = math.sqrt(1 - rho**2)
    return (1 - root) / (1 + root)


class ChebyshevGossip(Gossip):
    """``p(W) a`` with ``p = (1 + T) / (1 + T(1))``, ``T`` the Chebyshev polynomial on W's spectrum.

    The shift keeps ``p`` non-negative there, which gradient tracking needs to be stable. Where the spectrum
    is one point (a complete graph), a single exchange is exact, and no more are made.
    """

    def plan(self, topology: Topology) -> Schedule:
        low, high = topology.spectrum
        middle, radius = (high + low) / 2, (high - low) / 2
        terms = [(1 / (1 - middle), -middle / (1 - middle), 0.0)]
        if radius < 1e-12:
            return Schedule(tuple(terms))
        # Iterates are divided by T_k(1), so that nothing overflows; `ratio` is T_{k-1}(1) / T_k(1).
        ratio = radius / (1 - middle)
        for _ in range(self.steps - 1):
            last, ratio = ratio, 1 / (2 * (1 - middle) / radius - ratio)
            terms.append((2 * ratio / radius, -2 * ratio * middle / radius, -ratio * last))
        return Schedule(tuple(terms), gain=1 - chebyshev_contraction(topology, self.steps) / 2)


class HubAverage(Gossip):
    """The exact average in two exchanges: all send to the hub, and the hub answers.

    Needs a worker that neighbours all the others, as in ``Topology.star``. The graph's weights play no part.
    """

    def __init__(self) -> None:
        super().__init__(2)

    def plan(self, topology: Topology) -> Relay:
        if topology.hub is None:
            raise ValueError(
                f"HubAverage needs a worker joined to all others, and this {topology.name} has none; "
                "use Topology.star (topology=star), or ChebyshevGossip"
            )
        return _relay(topology, topology.hub)


class TreeAverage(Gossip):
    """The exact average over the graph's own edges: in to the root of a spanning tree, and out again.

    It takes twice as many exchanges as the tree is deep, but a worker sends only two messages on average,
    however many that is. The graph's weights play no part.
    """

    def __init__(self) -> None:
        super().__init__()

    def plan(self, topology: Topology) -> Relay:
        return _relay(topology, _centre(topology)[0])

    def exchanges(self, topology: Topology) -> int:
        return 2 * max(1, _centre(topology)[1])

    def __repr__(self) -> str:
        return "TreeAverage()"


@lru_cache(maxsize=4)
def _centre(topology: Topology) -> tuple[int, int]:
    """A worker that is as near as any to the farthest from it, and that distance.

    The distances from far workers bound everyone's from below, and the worker with the least bound is tried next.
    """

    def distances(worker: int) -> np.ndarray:
        return csgraph.dijkstra(topology.links, unweighted=True, indices=worker)

    bounds = distances(int(np.diff(topology.links.indptr).argmax()))
    present, tried = np.isfinite(bounds), []
    for _ in range(_CENTRE_TRIES):
        reach = np.where(present, distances(worker := int(bounds.argmin())), 0)
        tried.append((int(reach.max()), worker))
        if min(tried)[0] <= bounds[worker]:
            break
        bounds = np.maximum(bounds, distances(int(reach.argmax())))
    return min(tried)[::-1]


def _relay(topology: Topology, root: int) -> Relay:
    n, shape = topology.n, (topology.n, topology.n)
    depths, parents = csgraph.dijkstra(topology.links, unweighted=True, indices=root, return_predecessors=True)
    sizes, everyone, inward, outward = np.ones(n), np.arange(n), [], []
    for depth in range(max(1, int(depths[np.isfinite(depths)].max())), 0, -1):
        children = np.flatnonzero(depths == depth)
        np.add.at(sizes, parents[children], sizes[children])
        shares = sizes[children] / sizes[parents[children]]
        inward.append(sparse.csr_array((shares, (parents[children], children)), shape=shape))
        sources = np.where(depths == depth, parents, everyone)
        outward.append(sparse.csr_array((np.ones(n), (everyone, sources)), shape=shape))
    return Relay(tuple(inward), tuple(reversed(outward)), depths, sizes)


def checked(gossip: Gossip | None, topology: Topology) -> Gossip | None:
    """Return ``gossip``, unless it is no operator or does not fit the graph."""
    if gossip is None:
        return None
    if not isinstance(gossip, Gossip):
        raise TypeError(f"gossip must be an operator such as ChebyshevGossip(8), got {gossip!r}")
    if not topology.fixed and not isinstance(gossip, PlainGossip):
        raise ValueError(f"{type(gossip).__name__} needs a fixed symmetric graph; use PlainGossip")
    gossip.plan(topology)
    return gossip


def chebyshev_contraction(topology: Topology, steps: int) -> float:
    """The largest share of the disagreement that ``ChebyshevGossip(steps)`` leaves."""
    low, high = topology.spectrum
    if high - low < 2e-12:
        return 0.0
    return 2 / (1 + math.cosh(min(700, steps * math.acosh((2 - high - low) / (high - low)))))


def disagreement_spectrum(topology: Topology, gossip: Gossip) -> tuple[float, float]:
    """Bounds on the eigenvalues of ``I − mix`` on a fixed graph, apart from the 0 of consensus."""
    if not isinstance(schedule := gossip.plan(topology), Schedule):
        return 1.0, 1.0
    low, high = topology.spectrum
    angles = np.linspace(0, np.pi, 8 * len(schedule.terms) + 1)  # they include the extremes of Chebyshev's polynomial
    values = 1 - schedule.at((high + low) / 2 + (high - low) / 2 * np.cos(angles))
    return float(values.min()), float(values.max())


def settling_rounds(topology: Topology, gossip: Gossip) -> int:
    """The uses of ``gossip`` after which the workers agree well enough to bear a step with momentum."""
    if isinstance(schedule := gossip.plan(topology), Relay):
        return 1
    if isinstance(schedule, InTurn) or not topology.fixed:
        left = topology.rho**gossip.steps
    else:
        left = abs(float(schedule.at(np.array(topology.spectrum[1]))))
    return 1 if left <= 0.6 else math.ceil(1 / (1 - left))


def cheapest(topology: Topology, contraction: float) -> Gossip:
    """The operator with the fewest exchanges that leaves at most ``contraction`` of the disagreement."""
    steps = 1
    while chebyshev_contraction(topology, steps) > contraction:
        steps += 1
    return HubAverage() if steps > 1 and topology.hub is not None else ChebyshevGossip(steps)
