"""Simulated faults."""

import pytest
import torch
from bowls import mostly_slow
from hypothesis import given, settings
from hypothesis import strategies as st
from unlike import EXACT, Squares, adopting, optimum, step

import torchdecopt as tdo
from torchdecopt import Faults, Topology
from torchdecopt.network.faults import FaultSchedule
from torchdecopt.network.subgraph import among

RING = Topology.ring(6)
GRAPHS = [RING, Topology.star(6), Topology.grid(2, 3), Topology.complete(6)]


def simulation(name, faults, graph=RING):
    backend = tdo.InProcessBackend(graph, faults)
    return (model := Squares(backend)), EXACT.get(name, name)(model, backend)


def train(model, optimizer, rounds, until=None):
    """Up to the round given, or sooner to the optimum of the workers in ``until``."""
    while optimizer.rounds < rounds and not (until and model.error(until, list(until)) < 1e-7):
        step(model, optimizer)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_the_optimum_follows_the_workers_that_are_there(name):
    model, optimizer = simulation(name, Faults([(0, 5), (3, 7)]))
    assert train(model, optimizer, 600, [1, 2, 4, 5]).error([1, 2, 4, 5], [1, 2, 4, 5]) < 1e-7
    assert optimizer.backend.alive == [1, 2, 4, 5] and optimizer.consensus_error() < 1e-13
    assert optimizer.worker_grad_evals[0] < optimizer.worker_grad_evals[1] / 2
    model, optimizer = simulation(name, Faults([(0, 5, 30), (3, 7, 20)]))
    assert train(model, optimizer, 600, range(6)).error(range(6)) < 1e-7


@pytest.mark.parametrize("name", mostly_slow(["accelerated", "dcatalyst", "coded", "decentralize, overlap"]))
def test_lost_messages_leave_no_bias(name):
    assert train(*simulation(name, Faults(lose=0.2)), 900, range(6)).error(range(6)) < 1e-7


@pytest.mark.parametrize("name", mostly_slow([*list(EXACT)[:4], "spdo, local"]))
def test_a_sample_of_the_workers_in_each_round_reaches_the_optimum_of_all(name):
    model, optimizer = simulation(name, Faults(sample=0.5), GRAPHS[name.startswith("s")])
    before = train(model, optimizer, 5).x.detach().clone()
    assert (train(model, optimizer, 6).x == before).all(1).sum() == 3
    assert train(model, optimizer, 1500, range(6)).error(range(6)) < 1e-7


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(EXACT)),
    st.sampled_from([*GRAPHS, Topology.one_peer(6)]),
    st.sampled_from([0, 0.05, 0.3]),
    st.sampled_from([0, 0.3]),
    st.sampled_from([1, 0.6]),
    st.integers(0, 1000),
)
def test_the_corrections_sum_to_zero_whatever_the_faults(name, graph, leave, lose, sample, seed):
    coded = name == "coded" or name.startswith(("decentralize", "dcatalyst, local"))
    faults = Faults(leave=leave, away=3, lose=lose, sample=1 if coded else sample, min_workers=2, seed=seed)
    model, optimizer = simulation(name, faults, graph if graph.fixed or "," in name else RING)
    for rounds in range(1, 13):
        train(model, optimizer, rounds)
        assert optimizer.correction[optimizer.backend.alive].sum(0).abs().max() < 1e-11
    assert optimizer.correction.abs().max() > 0.01


@pytest.mark.parametrize("name", mostly_slow(["accelerated", "coded", "decentralize, overlap", "spdo, local"]))
def test_a_run_with_faults_resumes_bit_for_bit(name):
    faults = Faults(leave=0.1, away=4, lose=0.1, sample=0.7 if name in ("accelerated", "spdo, local") else 1)
    model, optimizer = simulation(name, faults)
    while len(optimizer.backend.alive) == 6 or optimizer.steps % 2 != 1:
        step(model, optimizer)
    other, resumed = simulation(name, faults)
    resumed.load_state_dict(optimizer.state_dict())
    assert resumed.backend.alive == optimizer.backend.alive
    assert train(other, resumed, 25).x.equal(train(model, optimizer, 25).x)
    with pytest.warns(UserWarning, match="other workers took part"):
        state = train(*(pair := simulation(name, Faults([(1, 2)]))), 3) and pair[1].state_dict()
        (fixed := simulation(name, None))[1].load_state_dict(state)
    assert train(*fixed, 600, range(6)).error(range(6)) < 1e-7


@pytest.mark.parametrize("name", mostly_slow(["dcatalyst", "coded", "decentralize, overlap"]))
def test_the_last_worker_may_go_on_alone(name):
    graph = Topology.one_peer(3) if "," in name else Topology.ring(3)
    assert train(*simulation(name, Faults([(0, 3), (2, 3)], min_workers=1), graph), 400, [1]).error([1], [1]) < 1e-7


def test_a_worker_returns_with_its_neighbours_model_and_no_momentum():
    def build(model, backend):
        return tdo.decentralize(model, torch.optim.Adam(model.parameters(), 0.05), backend)

    model, optimizer = simulation(build, Faults([(2, 3, 9)]), Topology.one_peer(4))
    frozen = train(model, optimizer, 2).x[2].clone()
    assert train(model, optimizer, 7).x[2].equal(frozen) and optimizer.backend.alive == [0, 1, 3]
    state = optimizer.state[train(model, optimizer, 8).x]
    assert model.x[2].equal(model.x[0]) and state["exp_avg_sq"][2].equal(state["exp_avg_sq"][0])
    assert not state["exp_avg"][2].any() and state["exp_avg"][0].all()
    with optimizer.mean_model(), torch.no_grad():
        before = model.error(range(4))
    train(model, optimizer, 200)
    assert (model.x.mean(0) - optimum(range(4))).abs().max() < min(0.1, before / 3)


def test_the_gap_in_the_graph_is_closed():
    ring = among(RING, [0, 1, 4, 5])
    assert ring.edges == [(0, 1), (0, 5), (1, 4), (4, 5)] and ring.spectrum == pytest.approx(Topology.ring(4).spectrum)
    assert among(Topology.star(6), [1, 2, 3, 5]).hub is not None
    assert among(Topology.one_peer(6), [0, 2, 3, 5]).rho == 0
    for graph in GRAPHS:
        matrix = among(graph, [0, 2, 5]).matrix()
        assert matrix.equal(matrix.T) and matrix.sum(0).allclose(matrix.new_ones(6)) and matrix[1, 1] == 1


def test_the_schedule_has_the_rates_asked_for_and_keeps_its_quorum():
    schedule = FaultSchedule(Faults(leave=0.01, away=10, until=3000), 50)
    counts = [len(schedule.alive(round)) for round in range(1, 3002)]
    assert sum(counts[:-1]) / 3000 == pytest.approx(50 / 1.1, rel=0.01) and counts[-1] == 50
    assert len(schedule.alive(17)) == counts[16]
    crowded = FaultSchedule(Faults([(0, 20, 30), (1, 20, 40)], leave=0.5), 6)
    assert {len(crowded.alive(round)) for round in range(1, 60)} == {4}


@pytest.mark.parametrize(
    ("build", "faults", "message"),
    [
        (tdo.GradientTracking, {"lose": 0.1}, "GradientTracking cannot lose workers.*Use SPDO"),
        (tdo.PUDA, {"leave": 0.1}, "PUDA cannot lose workers"),
        (adopting(), {"sample": 0.5}, "codec=None"),
        (tdo.SPDO, {"absences": [(6, 1)]}, "workers are 0 to 5"),
        (tdo.SPDO, {"absences": [3]}, "an absence is"),
        (tdo.SPDO, {"absences": [(0, 5, 5)]}, "round of return"),
        (tdo.SPDO, {"absences": [(0, 5), (1, 5), (2, 9)]}, "leave 3 workers in round 9.*min_workers"),
        (tdo.SPDO, {"leave": 5}, "below 1"),
    ],
)
def test_what_cannot_work_is_refused(build, faults, message):
    with pytest.raises(ValueError, match=message):
        simulation(build, Faults(**faults))


@pytest.mark.slow
def test_a_tree_is_redrawn_around_absent_workers_and_refused_where_messages_get_lost():
    def method(model, backend):
        return tdo.AcceleratedSPDO(model, backend, gossip=tdo.TreeAverage())

    model, optimizer = simulation(method, Faults([(0, 3), (3, 5)]))
    assert train(model, optimizer, 300, [1, 2, 4, 5]).error([1, 2, 4, 5], [1, 2, 4, 5]) < 1e-7
    with pytest.raises(ValueError, match=r"TreeAverage.*cannot lose any"):
        simulation(method, Faults(lose=0.1))
