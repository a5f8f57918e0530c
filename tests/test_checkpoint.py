"""The public checkpoint helper."""

import errno
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import CASES, GRAPH, VECTORS, Logistic, from_vectors
from ranks import spawn

import torchdecopt as tdo


def start(directory, name="local-spdo-adam", backend=None, steps=0):
    problem, optimizer = CASES[name].build(backend or tdo.InProcessBackend(GRAPH))
    checkpoints = tdo.Checkpointer(directory, optimizer)
    for step in range(steps):
        optimizer.step(problem)
        checkpoints.save(step=step + 1)
    return problem, optimizer, checkpoints


def test_a_noisy_run_resumes_mid_round_to_the_bit(tmp_path):
    def run(directory, stop):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        stack = tdo.WorkerStack(
            torch.nn.Sequential(torch.nn.Linear(3, 3), torch.nn.BatchNorm1d(3), torch.nn.Dropout()), 5
        )
        optimizer = tdo.SPDO(
            stack, tdo.InProcessBackend(GRAPH), local_steps=3, inner=tdo.TorchSolver(torch.optim.AdamW)
        )
        scheduler, order = torch.optim.lr_scheduler.StepLR(optimizer, 3), torch.Generator().manual_seed(1)
        checkpoints = tdo.Checkpointer(tmp_path / directory, optimizer, scheduler=scheduler, order=order)
        for _ in range((checkpoints.load() or {"step": 0})["step"], stop):
            optimizer.zero_grad()
            (
                stack(torch.randn(5, 4, 3, generator=order)) - random.random() - np.random.rand()
            ).square().sum().backward()
            optimizer.step()
            scheduler.step()
        checkpoints.save(step=stop)
        return stack.state_dict()

    run("stopped", 4)
    torch.testing.assert_close(run("stopped", 11), run("whole", 11), rtol=0, atol=0)


@pytest.mark.parametrize("damage", ["truncated", "flipped", "missing"])
def test_a_damaged_checkpoint_falls_back_with_a_warning(tmp_path, damage):
    problem, *_ = start(tmp_path, steps=3)
    assert [path.name[-1] for path in sorted(tmp_path.iterdir())] == ["2", "3"]
    file = tmp_path / "checkpoint-000003" / "workers-0-4.pt"
    data = file.read_bytes()
    file.unlink()
    if damage != "missing":
        file.write_bytes(
            data[:-100] if damage == "truncated" else data.replace(problem.rows()[0].numpy().tobytes(), bytes(32))
        )
    with pytest.warns(UserWarning, match="falling back"):
        assert start(tmp_path)[2].load() == {"step": 2}
    shutil.rmtree(tmp_path / "checkpoint-000002")
    with pytest.warns(UserWarning), pytest.raises(tdo.CheckpointError, match="no checkpoint is usable"):
        start(tmp_path)[2].load()


def test_failures_keep_the_last_good_checkpoint(tmp_path, monkeypatch):
    problem, _, checkpoints = start(tmp_path, steps=1)
    with pytest.raises(tdo.CheckpointError, match="weights_only"):
        checkpoints.save(step=np.int64(2))
    with monkeypatch.context() as patch, pytest.raises(tdo.CheckpointError, match="No space left"):
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(errno.ENOSPC, "No space left on device")))
        checkpoints.save(step=2)
    problem.x.data[3, 0] = float("inf")
    with pytest.raises(tdo.CheckpointError, match="worker 3 has a NaN or Inf"):
        checkpoints.save(step=2)
    with pytest.raises(tdo.CheckpointError, match="earlier run"):
        start(tmp_path, steps=1)
    assert start(tmp_path)[2].load() == {"step": 1} and len(list(tmp_path.iterdir())) == 1


def test_foreign_state_is_refused_by_name():
    def build(method=tdo.SPDO, graph=GRAPH, width=4):
        return method([torch.zeros(5, width, requires_grad=True)], tdo.InProcessBackend(graph))

    state = build().state_dict()
    others = {
        "method": build(tdo.SONATA),
        "topology": build(graph=tdo.Topology.ring(5)),
        "shapes": build(width=3),
        "wrapper": tdo.DCatalyst(build()),
    }
    for name, other in others.items():
        with pytest.raises(tdo.CheckpointError, match=name):
            other.load_state_dict(state)
    with pytest.raises(tdo.CheckpointError, match="upgrade"):
        build().load_state_dict({**state, "format_version": 99})


NAMES = ("accelerated-spdo", "dcatalyst-vr-extra", "local-spdo-adam", "push-sum-time-varying")


def leg(rank, directory, private):
    results = {}
    for name in NAMES:
        folder = directory / name / (str(rank) if private else "")
        problem, optimizer, checkpoints = start(folder, name, tdo.DistributedBackend(CASES[name].topology))
        checkpoints.load()
        for _ in range(5):
            optimizer.step(problem)
        checkpoints.save()
        results[name] = problem.rows()
    return results


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "private"), [((2, 5, 3), False), ((2, 2, 2), True)], ids=["other ranks", "no shared disk"]
)
def test_resuming_across_ranks(tmp_path, sizes, private):
    results = [spawn(size, leg, tmp_path, private) for size in sizes][-1]
    for name in NAMES:
        problem, optimizer = CASES[name].build(tdo.InProcessBackend(CASES[name].topology))
        for _ in range(15):
            optimizer.step(problem)
        torch.testing.assert_close(torch.cat([r[name] for r in results]), problem.rows(), rtol=0, atol=1e-13)


def test_another_number_of_workers_resumes_on_request(tmp_path):
    def build(workers):
        x = torch.arange(float(workers))[:, None].requires_grad_()
        optimizer = tdo.SPDO([x], tdo.InProcessBackend(tdo.Topology.ring(workers)), sync=False)
        return x, tdo.Checkpointer(tmp_path, optimizer)

    build(5)[1].save(step=7)
    x, checkpoints = build(3)
    with pytest.raises(tdo.CheckpointError, match=r"topology.*regroup=True"):
        checkpoints.load()
    with pytest.warns(UserWarning, match="of 5 workers, and this run has 3"):
        assert checkpoints.load(regroup=True) == {"step": 7}
    assert x.flatten().tolist() == [2, 2, 2]


def half_written(rank, directory):
    backend = tdo.DistributedBackend(GRAPH)
    start(directory / str(rank), backend=backend, steps=2)
    backend.gather(None)
    if rank == 1:
        shutil.rmtree(directory / "1" / "checkpoint-000002")
    with pytest.warns(UserWarning, match="no file holds worker 3"):
        return start(directory / str(rank), backend=backend)[2].load()


@pytest.mark.slow
def test_a_checkpoint_counts_only_when_all_ranks_have_it(tmp_path):
    assert spawn(2, half_written, tmp_path) == [{"step": 1}] * 2


def test_the_format_1_fixture_continues_to_the_vectors():
    run = VECTORS["runs"][7]  # DCatalyst, saved after round 4: in the middle of an outer loop
    problem = Logistic(backend := tdo.InProcessBackend(GRAPH))
    optimizer = from_vectors(run, [problem.x], backend)
    for _ in range(tdo.Checkpointer(Path(__file__).parent / "format1" / "checkpoints", optimizer).load()["round"], 10):
        optimizer.step(problem)
    np.testing.assert_allclose(problem.rows(), run["after_round"]["10"], rtol=0, atol=1e-10)
