"""Devices other than the CPU: on a stand-in, with NCCL mocked, and on real GPUs where there are any."""

import importlib
import os
from collections import Counter
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from ranks import launch, spawn

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.network.transport import devices

needs_stand_in = pytest.mark.skipif(
    not hasattr(importlib.import_module("torch.utils.backend_registration"), "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
SGD, ADAM = tdo.TorchSolver(torch.optim.SGD, lr=0.1), tdo.TorchSolver(torch.optim.Adam, lr=0.1)


def adopting(optimizer_class=torch.optim.AdamW, fused=None, **options):
    return lambda m, b: tdo.decentralize(m, optimizer_class(m.parameters(), 0.1, fused=fused), b, **options)


RARE = {
    "spdo": lambda m, b: tdo.SPDO(m, b, inner=ADAM, local_steps=4, share_moments=True),
    "accelerated": lambda m, b: tdo.AcceleratedSPDO(m, b, inner=SGD, lam=2.0, local_steps=4, overlap=True),
    "catalyst": lambda m, b: tdo.DCatalyst(tdo.SONATA(m, b, inner=SGD, local_steps=4, codec=tdo.Quantize())),
    "decentralize": adopting(local_steps=4),
    "decentralize-spdo": adopting(local_steps=4, method=tdo.SPDO, overlap=True),
}
METHODS = {
    **RARE,
    "every step": adopting(torch.optim.SGD, overlap=True),
    "tuned": tdo.AcceleratedSPDO,
    "coded": lambda m, b: tdo.SONATA(m, b, prox=tdo.prox.L1(0.01), codec=tdo.Quantize(10)),
    "puda": lambda m, b: tdo.DCatalyst(tdo.PUDA(m, b)),
    "push-sum": tdo.PushSumSONATA,
    "dpag": lambda m, b: tdo.DPAG(m, b, mu=1.0),
}


class Bowl(torch.nn.Module):
    """Worker i's optimum is i, and the buffer follows the parameter."""

    def __init__(self, backend, device):
        super().__init__()
        shape = (len(backend.workers), 70) if backend.stacked else (70,)
        self.x = torch.nn.Parameter(torch.zeros(shape).to(device))
        self.register_buffer("seen", torch.zeros(shape).to(device))
        self.target = torch.tensor(backend.workers).float().view(*shape[:-1], 1).to(device)

    def closure(self):
        self.x.grad = self.x.detach() - self.target
        self.seen.lerp_(self.x.detach(), 0.1)


def trained(build, backend, device, steps=8, after=lambda optimizer: None):
    """Half of the steps, a save and a load, and the other half."""
    state = None
    for _ in range(2):
        optimizer = build(model := Bowl(backend, device), backend)
        state and optimizer.load_state_dict(state)
        for _ in range(steps):
            optimizer.step(model.closure)
            after(optimizer)
        state = torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, optimizer.state_dict())
    with optimizer.mean_model():
        return model.x.detach().cpu().clone(), model.seen.cpu().clone(), optimizer.consensus_error()


def backend_for(name, connect=tdo.InProcessBackend, workers=4):
    return connect((Topology.one_peer if "decentralize" in name or "every" in name else Topology.ring)(workers))


def on_the_stand_in(rank):
    import second_device

    reads = {}
    for name, build in METHODS.items():
        reads[name] = []

        def count(optimizer, found=reads[name]):
            found.append(Counter(second_device.reads))
            second_device.reads.clear()

        expected = trained(build, backend_for(name), "cpu")
        with second_device.second_device() as device:
            torch.testing.assert_close(trained(build, backend_for(name), device, after=count), expected, msg=name)
        assert expected[0].min() > 0.7, name
    with second_device.second_device() as device:
        for fused in (False, True):
            model, backend = Bowl(backend := backend_for("every"), device), backend
            own = torch.optim.Adam(model.parameters())
            optimizer = tdo.decentralize(model, own, backend)
            optimizer.step(model.closure)
            own.param_groups[0]["capturable"] = fused
            optimizer.load_state_dict(optimizer.state_dict())
            assert own.state[model.x]["step"].device.type == (device.type if fused else "cpu")
    return reads


@pytest.mark.slow
@needs_stand_in
def test_a_second_device_gives_the_cpus_iterates_and_ordinary_steps_read_nothing_back():
    (reads,) = spawn(1, on_the_stand_in)
    for name in RARE:
        assert [reads[name][step] for step in (1, 2, 4, 5, 6, 12, 13, 14)] == [{}] * 8, name
    assert reads["every step"][5].total() <= 2  # the checks for a NaN, of the parameters and of the buffers


def mixed_backend(rank):
    """A library that stands for NCCL: it takes batches of the device's tensors, ignores tags, and ends them as one."""
    import second_device

    calls = []

    def batch(operations):
        assert "all_reduce" in calls and all(op.tensor.device == second_device.DEVICE for op in operations)
        calls.append("batch")
        works = [op.op(op.tensor.host, op.peer) for op in operations]
        return [mock.Mock(wait=lambda *_: [work.wait() for work in works])]

    def connect(graph):
        return tdo.DistributedBackend(graph, timeout=20)

    build, expected = RARE["spdo"], trained(RARE["spdo"], backend_for("spdo", connect, 3), "cpu")
    with second_device.second_device() as device:
        torch.testing.assert_close(trained(build, backend_for("spdo", connect, 3), device), expected)  # through the CPU
        with (
            mock.patch.object(dist, "get_backend_config", return_value="cpu:gloo,standin:nccl"),
            mock.patch.object(dist, "batch_isend_irecv", batch),
            mock.patch.object(dist, "all_reduce", lambda *_, **__: calls.append("all_reduce")),
        ):
            backend = tdo.DistributedBackend(Topology.ring(3), dist.new_group())
            torch.testing.assert_close(trained(build, backend, "cpu"), expected)
            assert not calls
            torch.testing.assert_close(trained(build, backend, device), expected)
            assert calls.count("all_reduce") == 1 and calls.count("batch") >= 4
            x, failing = backend.mix(torch.zeros(3).to(device)), mock.Mock()
            failing.wait.side_effect = RuntimeError("NCCL error: unhandled cuda error")
            with (
                mock.patch.object(dist, "batch_isend_irecv", return_value=[failing]),
                pytest.raises(tdo.GossipError) as caught,
            ):
                backend.mix(x)
    return str(caught.value), caught.value.peer


@pytest.mark.slow
@needs_stand_in
def test_a_mixed_backend_routes_by_the_tensors_device_and_keeps_torchs_error():
    message, peer = spawn(3, mixed_backend)[0]
    assert "rank 1 or 2" in message and "unhandled cuda error" in message and "closed" not in message and peer is None


@pytest.mark.parametrize(
    ("local", "gpus", "nccl", "chosen", "expected"),
    [
        (2, 4, True, None, 2),
        (3, 2, False, None, 1),
        (3, 1, True, None, 0),
        (2, 4, True, 0, 2),
        (2, 4, True, 3, None),
        (2, 4, False, 0, None),
        (2, 0, False, None, None),
    ],
)
def test_the_gpu_follows_local_rank_unless_the_program_has_chosen(monkeypatch, local, gpus, nccl, chosen, expected):
    facts = {
        "is_available": gpus > 0,
        "device_count": gpus,
        "is_initialized": chosen is not None,
        "current_device": chosen,
    }
    for name, value in facts.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    monkeypatch.setattr(torch.cuda, "set_device", (selected := []).append)
    monkeypatch.setenv("LOCAL_RANK", str(local))
    devices.select_device(nccl)
    assert selected == ([] if expected is None else [expected])


def test_processes_that_another_launcher_started_do_not_train_alone(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(RuntimeError, match="each process would train alone"):
        tdo.init_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", [*METHODS, "fused"])
def test_cuda_gives_the_cpus_iterates(name):
    found, expected = (
        trained(METHODS.get(name, adopting(fused=True)), backend_for(name), device) for device in ("cuda", "cpu")
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=0.02)


def on_gpus(rank, library):
    tdo.init_process_group(library)
    assert torch.cuda.current_device() == int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count()
    return {
        name: trained(build, backend_for(name, tdo.DistributedBackend, 2), "cuda")[0] for name, build in METHODS.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("library", ["gloo", "nccl", "cpu:gloo,cuda:nccl"])
def test_two_ranks_on_gpus(library, tmp_path):
    if torch.cuda.device_count() < (1 if library == "gloo" else 2):
        pytest.skip("needs a GPU, and NCCL one for each rank")
    for name, found in launch(on_gpus, tmp_path, library)[1].items():
        expected = trained(METHODS[name], backend_for(name, workers=2), "cpu")[0][1]
        torch.testing.assert_close(found, expected, rtol=0, atol=0.02)
