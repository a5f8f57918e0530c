"""Topologies and gossip operators against dense linear algebra."""

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.network.gossip import LazyFastGossip
from torchdecopt.network.mixing.mixer import Mixer
from torchdecopt.network.mixing.streams import Streams

FAMILIES = [
    Topology.ring,
    Topology.path,
    Topology.star,
    Topology.complete,
    Topology.exponential,
    Topology.erdos_renyi,
]
OPERATORS = [tdo.PlainGossip, tdo.FastGossip, tdo.ChebyshevGossip]


@pytest.mark.parametrize("weights", ["metropolis", "max_degree", "laplacian"])
@pytest.mark.parametrize("n", [1, 2, 3, 8])
def test_weights_are_doubly_stochastic(n, weights):
    graphs = [family(n, weights=weights) for family in FAMILIES] + [
        Topology.grid(n, 3, weights),
        Topology.torus(2, n, weights),
    ]
    for graph in [*graphs, Topology.hypercube(2 ** (n - 1), weights)]:
        w = graph.matrix().numpy()
        assert (w >= 0).all() and np.allclose(w, w.T) and np.allclose(w.sum(0), 1)
        assert graph.rho == pytest.approx(np.linalg.norm(w - 1 / graph.n, 2), abs=1e-12)
        assert graph.rho < 1 and graph.diameter == nx.diameter(nx.from_numpy_array(w))


def test_lazy_fast_gossip_is_fast_gossip_on_the_lazy_matrix():
    graph, rows = Topology.path(6), torch.randn(6, 3, dtype=torch.float64)
    lazy = Topology.from_matrix((graph.matrix() + torch.eye(6)) / 2)
    expected = tdo.InProcessBackend(lazy).mix(rows, tdo.FastGossip(4))
    torch.testing.assert_close(tdo.InProcessBackend(graph).mix(rows, LazyFastGossip(4)), expected)


def test_closed_forms():
    np.testing.assert_allclose(Topology.path(3).matrix(), np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3)
    for n in (25, 1000):  # the second takes the sparse eigensolver
        low, high = Topology.ring(n).spectrum
        assert 1 - high == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / n)), rel=1e-7)
        assert low == pytest.approx((1 + 2 * np.cos(2 * np.pi * (n // 2) / n)) / 3)
    assert Topology.hypercube(512).spectrum == pytest.approx((-0.8, 0.8))
    assert Topology.from_networkx(nx.path_graph("cab")).edges == [(0, 1), (1, 2)]
    assert Topology.directed_ring(6).rho == pytest.approx(np.cos(np.pi / 6), rel=1e-2)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: Topology.from_edges(4, [(0, 1), (2, 3)]), "disconnected"),
        (lambda: Topology.from_edges(2, [(0, 1)], directed=True), "disconnected"),
        (lambda: Topology.time_varying(3, [[(0, 1)], [(1, 0)]]), "disconnected"),
        (lambda: Topology.from_matrix(np.eye(2)), "disconnected"),
        (lambda: Topology.erdos_renyi(30, 0.001), "disconnected"),
        (lambda: Topology.from_edges(2, [(0, 2)]), "from 0 to 1"),
        (lambda: Topology.from_matrix([[0.5, 0.5], [0.2, 0.8]]), "not doubly stochastic: column"),
        (lambda: Topology.from_matrix([[1.5, -0.5], [-0.5, 1.5]]), "negative"),
        (lambda: Topology.from_matrix([[0, 1], [1, 0]]), "eigenvalue -1"),
        (lambda: Topology.from_matrix(Topology.directed_ring(3).matrix()), "not symmetric"),
        (lambda: Topology.hypercube(6), "power of two"),
        (lambda: Topology.ring(10**7), "limit"),
        (lambda: Topology.complete(50_000), "limit"),
        (lambda: Topology.ring(0), "at least 1"),
        (lambda: tdo.PlainGossip(0), "at least 1"),
        (lambda: tdo.InProcessBackend(Topology.ring(5)).mix(torch.zeros(5), tdo.HubAverage()), "star"),
    ],
)
def test_refusals(build, reason):
    with pytest.raises(ValueError, match=reason):
        build()


def test_a_float32_matrix_is_made_exactly_stochastic():
    assert (Topology.from_matrix(Topology.ring(7).matrix().float()).matrix().sum(0) - 1).abs().max() < 1e-15


@pytest.mark.parametrize("width", [3, 200_000])
def test_operators_are_their_polynomials(width):
    graph, steps = Topology.erdos_renyi(7, 0.4), 5
    values, vectors = np.linalg.eigh(graph.matrix().numpy())
    root = np.sqrt(1 - graph.rho**2)
    gamma, fast, before = (1 - root) / (1 + root), 1, 1
    for _ in range(steps):
        fast, before = (1 + gamma) * values * fast - gamma * before, fast
    chebyshev = np.polynomial.Chebyshev.basis(steps, values[[0, -2]])
    spectra = [values**steps, fast, (1 + chebyshev(values)) / (1 + chebyshev(1))]
    x = torch.randn(7, width, dtype=torch.float64)
    for operator, spectrum in zip(OPERATORS, spectra, strict=True):
        backend = tdo.InProcessBackend(graph)
        np.testing.assert_allclose(
            backend.mix(x.clone(), operator(steps)), vectors * spectrum @ vectors.T @ x.numpy(), atol=1e-12
        )
        assert backend.exchanges == steps


@pytest.mark.parametrize("graph", [Topology.complete(30), Topology.complete(5, "laplacian"), Topology.ring(2)])
def test_chebyshev_takes_one_exchange_where_that_is_exact(graph):
    backend, x = tdo.InProcessBackend(graph), torch.randn(graph.n, 3, dtype=torch.float64)
    torch.testing.assert_close(backend.mix(x.clone(), tdo.ChebyshevGossip(4)), x.mean(0).expand_as(x))
    assert backend.exchanges == 1


graphs = st.builds(lambda family, n: family(n), st.sampled_from(FAMILIES), st.integers(1, 12))


@pytest.mark.slow
@given(graphs, st.sampled_from(OPERATORS), st.integers(1, 40), st.integers(0, 99))
def test_gossip_preserves_the_mean_and_consensus(graph, operator, steps, seed):
    backend, x = (
        tdo.InProcessBackend(graph),
        torch.from_numpy(np.random.default_rng(seed).normal(size=(graph.n, 5))),
    )
    torch.testing.assert_close(backend.mix(x.clone(), operator(steps)).mean(0), x.mean(0), rtol=0, atol=1e-13)
    agreed = x[:1].float().expand(graph.n, 5)
    assert backend.mix(agreed.clone(), operator(steps)).equal(agreed)


@pytest.mark.slow
@given(
    graphs,
    st.sampled_from([tdo.SPDO, tdo.AcceleratedSPDO, tdo.SONATA, tdo.GradientTracking]),
    st.booleans(),
    st.integers(0, 99),
)
def test_corrections_sum_to_zero(graph, method, local, seed):
    rng = np.random.default_rng(seed)
    curvature, target = (torch.from_numpy(rng.uniform(0.1, 2, (graph.n, 3))) for _ in range(2))
    x = torch.zeros(graph.n, 3, dtype=torch.float64, requires_grad=True)
    options = {"local_steps": 2, "inner": tdo.GradientDescent(0.1)} if local else {}
    optimizer = method([x], tdo.InProcessBackend(graph), **options)
    for _ in range(6):
        optimizer.step(lambda: (optimizer.zero_grad(), (curvature * (x - target) ** 2).sum().backward()))
        assert optimizer.correction.sum(0).abs().max() < 1e-12
    assert graph.n == 1 or optimizer.correction.abs().max() > 1e-3


def test_an_exchange_allocates_nothing_of_the_models_size():
    backend, x = tdo.InProcessBackend(Topology.ring(4)), torch.randn(4, 500_000)
    backend.mix(x, tdo.ChebyshevGossip(3))
    with torch.profiler.profile(profile_memory=True) as profile:
        backend.mix(x, tdo.ChebyshevGossip(3))
    assert max(event.cpu_memory_usage for event in profile.events()) < 10_000


@pytest.mark.slow
@given(graphs, st.integers(0, 99))
def test_the_tree_average_is_exact_and_takes_two_radii_and_two_messages_a_worker(graph, seed):
    backend, x = tdo.InProcessBackend(graph), torch.from_numpy(np.random.default_rng(seed).normal(size=(graph.n, 5)))
    torch.testing.assert_close(backend.mix(x.clone(), tdo.TreeAverage()), x.mean(0).expand_as(x), rtol=0, atol=1e-14)
    plan = tdo.TreeAverage().plan(graph)
    allowed = graph.matrix().numpy() > 0
    assert backend.exchanges == tdo.TreeAverage().exchanges(graph) == 2 * max(1, nx.radius(nx.Graph(allowed)))
    assert backend.bytes_sent == pytest.approx(2 * (graph.n - 1) / graph.n * x[0].nbytes)
    assert all(allowed[matrix.nonzero()].all() for matrix in (*plan.inward, *plan.outward))


@pytest.mark.parametrize("gossip", [tdo.PlainGossip(), tdo.ChebyshevGossip(3), tdo.HubAverage()])
@pytest.mark.parametrize("width", [2, 100_000])
def test_each_stream_of_a_packed_message_is_mixed_as_if_it_were_alone(gossip, width):
    backend = tdo.InProcessBackend(Topology.star(4))
    a, b, c, d = torch.randn(4, 4, width, dtype=torch.float64)
    mixed = Mixer(backend, "a test", {}).mix(Streams([a], [b], [c], maxima=[d[:, :2]]), gossip)
    plain = gossip if isinstance(gossip, tdo.HubAverage) else tdo.PlainGossip(gossip.steps)
    torch.testing.assert_close(mixed.values[0], backend.mix(a.clone(), gossip))
    torch.testing.assert_close(mixed.changes[0], backend.mix(b.clone(), gossip) - b)
    torch.testing.assert_close(mixed.statistics[0], backend.mix(c.clone(), plain))
    assert mixed.maxima[0][0].equal(d[:, :2].amax(0))


@pytest.mark.parametrize("n", [*range(1, 20), 33, 64, 100])
def test_one_peer_is_a_cycle_of_matchings_that_nearly_averages(n):
    graph, x = Topology.one_peer(n), torch.eye(n, dtype=torch.float64)
    for w in map(graph.matrix, range(graph.period)):
        assert w.equal(w.T) and (w @ w).equal(w) and (w.sum(0) == 1).all() and (w.diagonal() == 1).sum() == n % 2
    left = torch.linalg.matrix_norm(tdo.InProcessBackend(graph).mix(x, tdo.PlainGossip(graph.period)) - 1 / n, 2)
    assert left < (1 / 3 if n & (n - 1) else 1e-15) and graph.period <= n.bit_length() + 1
