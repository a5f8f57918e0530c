"""Every method against the vectors, and against optima from scikit-learn."""

import io

import numpy as np
import pytest
import torch
from cases import CASES, FEATURES, GRAPH, L1, LABELS, MU, VECTORS, X0, Logistic, vector_error

import torchdecopt as tdo
from torchdecopt.solvers.svrg import LooplessSVRG


@pytest.mark.parametrize("run", VECTORS["runs"], ids=lambda run: run["method"])
def test_vectors(run):
    assert vector_error(run, tdo.InProcessBackend(GRAPH)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("name", "prox"), [(n, p) for n, c in CASES.items() for p in (False, True)[: 1 + c.prox]])
def test_reaches_the_optimum(name, prox, optima):
    case = CASES[name]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology), **({"prox": tdo.prox.L1(L1)} if prox else {}))
    for _ in range(case.rounds):
        optimizer.step(problem)
        if (error := (problem.rows() - optima[prox]).abs().max()) < case.tolerance:
            break
    assert error < case.tolerance


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if not case.prox])
def test_a_prox_is_refused_by_naming_the_methods_that_take_one(name):
    with pytest.raises(ValueError, match=r"takes no prox.*PUDA"):
        CASES[name].build(tdo.InProcessBackend(CASES[name].topology), prox=tdo.prox.L1(L1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("accelerated-spdo-fixed", torch.float64),
        ("dcatalyst-sonata", torch.float64),
        ("accelerated-spdo-no-mu", torch.float32),
    ],
)
def test_stays_at_the_optimum(name, dtype, optima):
    """Past the 1500 rounds in which the papers' weights overflow; benchmarks/soak.py goes on to 5300."""
    problem, optimizer = CASES[name].build(tdo.InProcessBackend(GRAPH), dtype)
    for r in range(1700):
        optimizer.step(problem)
        if r >= 300 and r % 50 == 0:
            assert (problem.rows() - optima[False]).abs().max() < (1e-10 if dtype == torch.float64 else 2e-5)
    assert optimizer.grad_evals < 8 * 1700


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stopping_anywhere_and_resuming_gives_the_same_bits(name):
    case = CASES[name]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology))
    saved = {}
    for step in range(14):
        if step in (0, 1, 6, 7):
            torch.save(optimizer.state_dict(), buffer := io.BytesIO())
            saved[step] = buffer.getvalue()
        optimizer.step(problem)
    for step, data in saved.items():
        again, resumed = case.build(tdo.InProcessBackend(case.topology))
        resumed.load_state_dict(torch.load(io.BytesIO(data), weights_only=True))
        for _ in range(step, 14):
            resumed.step(again)
        assert again.rows().equal(problem.rows())
        assert (resumed.exchanges, resumed.bytes_sent, resumed.grad_evals) == (
            optimizer.exchanges,
            optimizer.bytes_sent,
            optimizer.grad_evals,
        )


def test_costs_are_counted():
    problem = Logistic(backend := tdo.InProcessBackend(tdo.Topology.ring(5)))
    optimizer = tdo.AcceleratedSPDO([problem.x], backend, 1.0, MU, tdo.GradientDescent(0.1, 4), tdo.FastGossip(3))
    for _ in range(2):
        optimizer.step(problem)
    assert (optimizer.rounds, optimizer.exchanges, backend.exchanges, optimizer.grad_evals) == (2, 12, 12, 10)
    assert optimizer.bytes_sent == 2 * 3 * (1 + 2) * 4 * 8 * 2  # rounds, steps, vectors, values, bytes, neighbours


@pytest.mark.parametrize(("variant", "exchanges"), [("prox_ed", 1), ("extra", 1), ("diging", 2)])
def test_vectors_that_can_travel_together_do(variant, exchanges):
    problem = Logistic(backend := tdo.InProcessBackend(GRAPH))
    optimizer = tdo.PUDA([problem.x], backend, 0.05, variant, tdo.prox.L1(L1))
    optimizer.step(problem)
    assert optimizer.exchanges == exchanges


def gradients(x):
    signed = (LABELS[..., None] * FEATURES).numpy()
    return -(signed / (1 + np.exp(np.einsum("wsd,wd->ws", signed, x)))[..., None]).mean(1) + MU * x


def test_push_sum_follows_its_rule():
    topology = CASES["push-sum-time-varying"].topology
    problem = Logistic(backend := tdo.InProcessBackend(topology))
    optimizer = tdo.PushSumSONATA([problem.x], backend, 3.0, "linear", 0.7)
    x, mass = np.tile(X0.numpy(), (5, 1)), np.ones((5, 1))
    y = gradients(x)
    for r in range(9):
        c = topology.matrix(r).numpy()
        new = c @ (mass * (x - 0.7 * y / 3)) / (c @ mass)
        x, y, mass = new, c @ (mass * y + gradients(new) - gradients(x)) / (c @ mass), c @ mass
        optimizer.step(problem)
    np.testing.assert_allclose(problem.rows(), x, atol=1e-12)


def test_linear_sonata_star_is_gradient_descent():
    problem = Logistic(backend := tdo.InProcessBackend(tdo.Topology.star(5)))
    optimizer = tdo.SONATA([problem.x], backend, 2.0, "linear", gossip=tdo.HubAverage())
    x = np.tile(X0.numpy(), (5, 1))
    for _ in range(5):
        x -= gradients(x).mean(0) / 2
        optimizer.step(problem)
    np.testing.assert_allclose(problem.rows(), x, atol=1e-13)
    assert (optimizer.exchanges, optimizer.bytes_sent) == (20, pytest.approx(20 * 4 / 5 * 32))


@pytest.mark.parametrize("init", ["zero", "exact"])
def test_the_papers_tracker_initialisations(init):
    problem = Logistic(backend := tdo.InProcessBackend(GRAPH))
    optimizer = tdo.GradientTracking([problem.x], backend, 0.1, tracker_init=init)
    optimizer.step(problem)
    g = gradients(np.tile(X0.numpy(), (5, 1)))
    np.testing.assert_allclose(optimizer.correction, (g.mean(0) - g) * (init == "exact"), atol=1e-15)


def test_the_convex_inner_loop_grows():
    problem, optimizer = CASES["dcatalyst-sonata-convex"].build(tdo.InProcessBackend(GRAPH))
    expected = [
        n for k in range(10) for n in [max(1, int(np.ceil(np.log(k + 1))))] * max(1, int(np.ceil(np.log(k + 1))))
    ]
    for length in expected:
        optimizer.step(problem)
        assert optimizer.tuning["inner_rounds"] == length


@pytest.mark.slow
@pytest.mark.parametrize("method", [tdo.PMGTLSVRG, tdo.VREXTRA])
def test_importance_sampling_is_unbiased_and_seeded(method, optima):
    results, importance = [], FEATURES.square().sum(2) / 4 + MU
    for seed in (0, 0, 1):
        problem = Logistic(backend := tdo.InProcessBackend(GRAPH))
        optimizer = method([problem.x], backend, num_samples=8, batch_size=2, importance=importance, seed=seed)
        for _ in range(10):
            optimizer.step(problem)
        results.append(problem.rows())
    assert results[0].equal(results[1]) and not results[0].equal(results[2])
    sampler = LooplessSVRG(backend, 8, 2, importance, 1)
    draws = [sampler.draw(problem.rows(), k)[0] for k in range(2000)]
    totals = sum(torch.zeros(5, 8).double().scatter_add(1, *draw) for draw in draws) / 2000
    assert (totals - 1 / 8).abs().max() < 0.04
    for _ in range(500):
        optimizer.step(problem)
    assert (problem.rows() - optima[False]).abs().max() < 1e-6


@pytest.mark.parametrize(
    "method",
    [
        tdo.SPDO,
        tdo.AcceleratedSPDO,
        tdo.SONATA,
        tdo.GradientTracking,
        tdo.PUDA,
        tdo.VREXTRA,
        tdo.PMGTLSVRG,
        tdo.DecentralizedSGD,
    ],
)
def test_directed_graphs_are_refused_by_naming_push_sum(method):
    with pytest.raises(ValueError, match="PushSumSONATA"):
        method([torch.zeros(5, 4, requires_grad=True)], tdo.InProcessBackend(tdo.Topology.directed_ring(5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (tdo.GradientTracking, {}),
        (tdo.PushSumSONATA, {}),
        (tdo.SONATA, {"surrogate": "linear", "gossip": tdo.PlainGossip(), "messages": 1}),
    ],
)
def test_default_steps_are_stable_on_a_bipartite_graph(method, options):
    centres = torch.randn(16, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = torch.zeros_like(centres, requires_grad=True)
    optimizer = method([x], tdo.InProcessBackend(tdo.Topology.torus(4, 4)), **options)
    for _ in range(250):
        optimizer.step(lambda: (x - centres).square().sum().div(2).backward())
    assert (x - centres.mean(0)).abs().max() < 1e-5


@pytest.mark.slow
def test_accelerated_variance_reduction_is_quick_with_a_batch_of_one():
    """With the paper's θ₁, which presumes a larger batch, a third of the error remains."""
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(2, 100, *shape, dtype=torch.float64, generator=generator) for shape in ((5,), ()))
    a, mu = a * torch.logspace(0, -2, 5), 1e-3
    optimum = torch.linalg.solve((a.mT @ a).mean(0) / 100 + mu * torch.eye(5), (a * b[..., None]).mean((0, 1)))
    x, rows = torch.zeros(2, 5, dtype=torch.float64, requires_grad=True), torch.arange(2)[:, None]

    def closure(indices=slice(None), weights=0.01):
        own = indices if isinstance(indices, slice) else (rows, indices)
        x.grad = ((weights * ((a[own] * x.detach()[:, None]).sum(2) - b[own]))[..., None] * a[own]).sum(1)
        x.grad += mu * x.detach()

    backend = tdo.InProcessBackend(tdo.Topology.ring(2))
    optimizer = tdo.AccVREXTRA([x], backend, mu=mu, num_samples=100, importance=a.square().sum(2) + mu)
    for _ in range(3000):
        optimizer.step(closure)
    assert (x - optimum).norm() < 0.02 * optimum.norm()
