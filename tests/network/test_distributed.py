"""The gloo backend, with real processes."""

import os
import signal
from functools import cache
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from cases import CASES, GRAPH, VECTORS, Logistic, vector_error
from ranks import spawn
from torch import nn

import torchdecopt as tdo

pytestmark = pytest.mark.slow
RING = tdo.Topology.ring
SGD = tdo.TorchSolver(torch.optim.SGD, lr=0.1)


def trajectory(name, backend, steps=12):
    problem, optimizer = CASES[name].build(backend)
    for _ in range(steps):
        optimizer.step(problem)
    return problem.rows(), optimizer.worker_grad_evals, optimizer.exchanges, optimizer.bytes_sent


@cache
def in_process(name):
    return trajectory(name, tdo.InProcessBackend(CASES[name].topology))


def everything(rank, stride):
    errors = [vector_error(run, tdo.DistributedBackend(GRAPH)) for run in VECTORS["runs"][::stride]]
    names = list(CASES)[::stride]
    return errors, {name: trajectory(name, tdo.DistributedBackend(CASES[name].topology)) for name in names}


@pytest.mark.parametrize(("size", "stride"), [(1, 7), (2, 1), (5, 6)])
def test_gloo_gives_the_vectors_and_the_in_process_iterates(size, stride):
    errors, runs = zip(*spawn(size, everything, stride), strict=True)
    assert max(map(max, errors)) < 1e-10
    for name in runs[0]:
        x, counts, *costs = in_process(name)
        torch.testing.assert_close(torch.cat([run[name][0] for run in runs]), x, rtol=0, atol=1e-12, msg=name)
        assert torch.cat([run[name][1] for run in runs]).equal(counts), name
        assert all(list(run[name][2:]) == costs for run in runs), name


def transport(rank):
    for graph in (RING(4), RING(6), tdo.Topology.erdos_renyi(13, 0.3), tdo.Topology.directed_ring(9)):
        for width in (3, 70_000):
            x = torch.randn(width, graph.n, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).T
            backend = tdo.DistributedBackend(graph)
            own = x[backend.workers].T.contiguous().T if backend.stacked else x[rank].clone()
            expected = (graph.matrix() @ graph.matrix() @ x)[backend.workers]
            torch.testing.assert_close(backend.mix(own, tdo.PlainGossip(2)).reshape(expected.shape), expected)
            once = backend.mix(x[backend.workers if backend.stacked else rank].contiguous().clone())
            torch.testing.assert_close(once.reshape(expected.shape), (graph.matrix() @ x)[backend.workers])
            torch.testing.assert_close(backend.mean(x[backend.workers]), x.mean(0))
    backend, x = tdo.DistributedBackend(RING(12)), torch.full((3, 10), float(rank))
    backend.mix(x.clone())
    before = backend.wire_bytes
    with mock.patch.object(dist, "isend", wraps=dist.isend) as sends:
        backend.mix(x.clone())
    assert sorted(call.args[1] for call in sends.call_args_list) == sorted([(rank - 1) % 4, (rank + 1) % 4])
    assert backend.wire_bytes - before == 2 * 40  # only the rows at the block's two ends
    groups = [dist.new_group([0, 2]), dist.new_group([1, 3])]
    assert tdo.DistributedBackend(RING(2), groups[rank % 2]).mix(torch.tensor([float(rank)])).item() == 1 + rank % 2
    with pytest.raises(ValueError, match="not in the group"):
        tdo.DistributedBackend(RING(2), groups[1 - rank % 2])
    with pytest.raises(ValueError, match="3 workers cannot occupy 4 ranks"):
        tdo.DistributedBackend(RING(3))
    return True


def test_the_transport_contract():
    assert all(spawn(4, transport))


def neighbours_only(rank):
    problem = Logistic(backend := tdo.DistributedBackend(RING(5)))
    optimizer = tdo.AcceleratedSPDO([problem.x], backend)
    optimizer.step(problem)
    with mock.patch.object(backend, "transfer", wraps=backend.transfer) as transfer:
        before = optimizer.exchanges, optimizer.bytes_sent, backend.wire_bytes
        for _ in range(10):
            optimizer.step(problem)
    assert transfer.call_count == optimizer.exchanges - before[0]
    assert backend.wire_bytes - before[2] == optimizer.bytes_sent - before[1]
    assert {peer for call in transfer.call_args_list for peer in call.args[0]} == set(RING(5).neighbors(rank))
    return optimizer.tuning


def test_self_tuning_uses_counted_neighbour_messages_and_agrees():
    first, *others = spawn(5, neighbours_only)
    assert all(other == first for other in others)


def mismatches(rank):
    odd, messages = rank == 2, []

    def attempt(shape=(3,), dtype=torch.float32, graph=RING, method=tdo.SONATA, wrap=False, **options):
        x = torch.ones(shape, dtype=dtype, requires_grad=True)
        with pytest.raises(tdo.MismatchError) as caught:
            optimizer = method([x], backend := tdo.DistributedBackend(graph(3), timeout=20), **options)
            (tdo.DCatalyst(optimizer) if wrap else optimizer).step(lambda: x.square().sum().backward())
        assert backend.exchanges == 0
        messages.append(str(caught.value))

    attempt(shape=(4,) if odd else (3,))
    attempt(dtype=torch.float64 if odd else torch.float32)
    attempt(graph=tdo.Topology.path if odd else RING)
    attempt(method=tdo.SPDO if odd else tdo.SONATA)
    attempt(gossip=tdo.PlainGossip(2 + odd))
    attempt(local_steps=2 + odd, inner=SGD)
    attempt(wrap=odd)
    return messages


def test_every_rank_names_a_mismatch_before_any_payload():
    expected = ["shapes", "dtypes", "topology", "method", "steps=3", "local_steps", "DCatalyst"]
    for messages in spawn(3, mismatches):
        assert all(word in message and "rank 2" in message for word, message in zip(expected, messages, strict=True))


def two_optimizers(rank):
    names, results = ("accelerated-spdo", "diging"), {}
    runs = [CASES[name].build(tdo.DistributedBackend(GRAPH)) for name in names]
    for _ in range(12):
        for problem, optimizer in runs:
            optimizer.step(problem)
    for name, (problem, _) in zip(names, runs, strict=True):
        results[name] = problem.rows()
    return results


def test_two_optimizers_share_a_group():
    results = spawn(2, two_optimizers)
    for name in results[0]:
        torch.testing.assert_close(torch.cat([r[name] for r in results]), in_process(name)[0])


def fail(rank, number):
    problem = Logistic(backend := tdo.DistributedBackend(RING(5), timeout=60))
    optimizer = tdo.GradientTracking([problem.x], backend, 0.1)
    with pytest.raises(tdo.GossipError) as caught:
        for r in range(1000):
            if r == 3:
                backend.timeout = 3
                if rank == 1:
                    os.kill(os.getpid(), number)
            before = problem.rows()
            optimizer.step(problem)
    assert problem.rows().equal(before)
    with pytest.raises(tdo.GossipError):
        optimizer.step(problem)
    return caught.value.peer, caught.value.round, str(caught.value)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_lost_rank_is_reported_by_all_others(number):
    for rank, (peer, round, message) in zip((0, 2, 3, 4), spawn(5, fail, number, lost=[1], timeout=60), strict=True):
        assert peer in RING(5).neighbors(rank) and round in (3, 4, 5)
        assert f"rank {peer} in round {round}" in message


def training(rank):
    torch.manual_seed(rank)
    model = nn.ModuleDict(
        {
            "body": nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)),
            "head": nn.Linear(3, 1),
            "frozen": nn.Linear(3, 3),
        }
    )
    model["frozen"].requires_grad_(False)
    optimizer = tdo.SPDO(model, tdo.DistributedBackend(RING(4), timeout=30), local_steps=3, inner=SGD)
    start = {key: value.clone() for key, value in model.state_dict().items()}
    scaler, lengths = torch.amp.GradScaler("cpu"), (0, 7, 20, 9)
    for _ in range(2):
        with optimizer.join():
            for step in range(lengths[rank]):
                optimizer.zero_grad()
                out = model["body"](model["frozen"](torch.randn(8, 3) + rank))
                loss = (out if rank == 3 else model["head"](out)).square().mean()  # rank 3 has no gradient for the head
                scaler.scale(loss * (float("inf") if (rank, step) == (1, 2) else 1)).backward()
                scaler.step(optimizer)
                scaler.update()
    own = {key: value.clone() for key, value in model.state_dict().items()}
    with optimizer.mean_model():
        mean = {key: value.clone() for key, value in model.state_dict().items()}
    torch.testing.assert_close(dict(model.state_dict()), own, rtol=0, atol=0)
    return start, own, mean, optimizer.rounds, optimizer.correction, scaler.get_scale()


def test_uneven_loaders_overflows_and_missing_gradients_keep_ranks_in_phase():
    starts, owns, means, rounds, corrections, scales = zip(*spawn(4, training), strict=True)
    assert len(set(rounds)) == 1 and scales[1] == scales[2] / 4
    assert torch.cat(corrections).sum(0).abs().max() < 1e-5 < corrections[2].abs().max()
    for key, value in starts[0].items():
        assert all(start[key].equal(value) for start in starts)
        if value.is_floating_point():
            torch.testing.assert_close(means[3][key], torch.stack([own[key] for own in owns]).mean(0))
    assert owns[0]["body.1.running_mean"].abs().max() > 0.01  # rank 0 saw no data: this came by gossip


def poisoned(rank):
    problem = Logistic(backend := tdo.DistributedBackend(GRAPH, timeout=2))
    optimizer = tdo.SPDO([problem.x], backend)
    with pytest.raises((tdo.NonFiniteError, tdo.GossipError)) as caught:
        for r in range(20):
            if r == 2 and rank == 1:
                problem.signed[1, 0, 0] = float("nan")
            optimizer.step(problem)
    return str(caught.value), bool(problem.rows().isfinite().all())


def test_a_nan_is_named_and_does_not_spread():
    (first, clean), (second, restored) = spawn(2, poisoned)
    assert "worker 4 has a NaN or Inf in round 3" in second and "rank 1" in first and clean and restored
