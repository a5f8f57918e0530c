"""Devices other than the CPU: on a stand-in, with NCCL mocked, and on real GPUs where there are any."""

import importlib
import os
import threading
import time
import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from ranks import launch, spawn, threads

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.network.transport import courier, devices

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


def moved_to_the_cpu(rank):
    """Lightning's teardown moves the module, and the user may then save, or train on."""
    import second_device

    def move(model):
        torch.utils.swap_tensors(model.x, torch.nn.Parameter(model.x.detach().cpu()))
        model.seen, model.target = model.seen.cpu(), model.target.cpu()

    def steps(model, optimizer, count):
        for _ in range(count):
            optimizer.step(model.closure)
        return model.x.detach().clone()

    for name in ("accelerated", "decentralize-spdo", "tuned", "puda"):
        build, backend = METHODS[name], backend_for(name)
        expected = steps(model := Bowl(backend, "cpu"), build(model, backend), 14)
        with second_device.second_device() as device:
            steps(model := Bowl(backend, device), optimizer := build(model, backend), 6)
            leaves = torch.utils._pytree.tree_leaves(optimizer.state_dict())
            assert all(leaf.is_cpu for leaf in leaves if torch.is_tensor(leaf)), name
            model.x.grad = None
            move(model)
            resumed = build(again := Bowl(backend, "cpu"), backend)
            resumed.load_state_dict(optimizer.state_dict())
            torch.testing.assert_close([steps(again, resumed, 8), steps(model, optimizer, 8)], [expected] * 2, msg=name)
    return True


@pytest.mark.slow
@needs_stand_in
def test_a_state_is_saved_on_the_cpu_and_the_run_follows_a_model_that_moves_there():
    assert all(spawn(1, moved_to_the_cpu))


@contextmanager
def mocked_nccl(libraries):
    """Yields a backend on a new group, and the calls of a library that stands for NCCL.

    That takes batches of the device's tensors, ignores tags, ends a batch as one, and refuses a second thread.
    """
    import second_device

    calls, carrier = [], dist.new_group()

    def note(name, tensors):
        assert threading.current_thread() is threading.main_thread()
        assert all(tensor.device == second_device.DEVICE for tensor in tensors)
        calls.append(name)

    def refusing(name):
        """NCCL alone carries no CPU tensor."""
        method = getattr(dist.ProcessGroup, name)
        return lambda self, *args: pytest.fail(f"{name} on NCCL") if self is group else method(self, *args)

    def batch(operations):
        assert "all_reduce" in calls
        note("batch", [op.tensor for op in operations])
        works = [op.op(op.tensor.host, op.peer, carrier) for op in operations]
        return [mock.Mock(wait=lambda *_: [work.wait() for work in works])]

    with (
        mock.patch.object(dist, "get_backend_config", return_value=libraries),
        mock.patch.object(dist, "batch_isend_irecv", batch),
        mock.patch.object(dist, "all_reduce", lambda tensor, **_: note("all_reduce", [tensor])),
    ):
        group = dist.new_group()
        chosen = {"is_available": lambda: True, "is_initialized": lambda: True, "current_device": lambda: 0}
        with mock.patch.multiple(torch.cuda, **chosen), mock.patch.dict(os.environ):
            os.environ["LOCAL_RANK"] = "1"  # as under Lightning's devices=[1, 0]; selecting that GPU would raise
            backend = tdo.DistributedBackend(Topology.ring(3), group, timeout=20)
        with (
            nullcontext()
            if "cpu" in libraries
            else mock.patch.multiple(type(group), send=refusing("send"), recv=refusing("recv"))
        ):
            yield backend, calls


def routes(rank, libraries):
    import second_device

    names = ("spdo", "accelerated")  # in the foreground, and with overlap
    expected = {name: trained(RARE[name], tdo.DistributedBackend(Topology.ring(3)), "cpu") for name in names}
    with second_device.second_device() as device, mocked_nccl(libraries) as (backend, calls):
        torch.testing.assert_close(trained(RARE["spdo"], backend, "cpu"), expected["spdo"])
        assert not calls
        for name in names:
            torch.testing.assert_close(trained(RARE[name], backend, device), expected[name], msg=name)
        assert ("wait_event", "side") in {entry[:2] for entry in second_device.stream_log}
        with mock.patch.object(backend, "transfer", wraps=backend.transfer) as transfer:
            backend.gather(rank), backend.collect(torch.ones(2).to(device).cpu())
        assert all(x.is_cpu for call in transfer.call_args_list for side in call.args[:2] for x in side.values())
        x = backend.mix(torch.zeros(3).to(device)).fill_(3.0 * rank)
        before = len(calls)
        # Only rank 0 sends from its courier, so its two links take gloo, and the third stays on the device.
        mixed = courier.dispatch(lambda: backend.mix(x), device).result() if rank == 0 else backend.mix(x)
        assert mixed.tolist() == pytest.approx([3] * 3)
        return calls.count("all_reduce"), calls[:before].count("batch") >= 4, len(calls) - before


@pytest.mark.slow
@needs_stand_in
@pytest.mark.parametrize("libraries", ["cpu:gloo,standin:gloo", "cpu:gloo,standin:nccl", "standin:nccl"])
def test_only_foreground_payloads_take_nccl_and_every_route_gives_the_cpus_iterates(libraries):
    expected = [(1, True, 0), (1, True, 1), (1, True, 1)] if "nccl" in libraries else [(0, False, 0)] * 3
    assert spawn(3, routes, libraries) == expected


def nccl_failures(rank):
    import second_device

    errors = {}

    def attempt(name, action):
        with pytest.raises(tdo.GossipError) as caught:
            action()
        errors[name] = str(caught.value), caught.value.peer

    with second_device.second_device() as device:
        with mocked_nccl("standin:nccl") as (backend, calls):
            x, failing = backend.mix(torch.zeros(3).to(device)), mock.Mock()
            failing.wait.side_effect = RuntimeError("NCCL error: unhandled cuda error")
            with mock.patch.object(dist, "batch_isend_irecv", return_value=[failing]):
                attempt("failed", lambda: backend.mix(x))
        for name in ("slow", "slow at first"):
            with mocked_nccl("standin:nccl") as (backend, calls):
                backend.mix(x) if name == "slow" else backend.gather(None)
                backend.timeout, before = 0.3, len(calls)
                if rank == 0:
                    attempt(name, lambda name=name: backend.mix(x) if name == "slow" else backend.connect(device))
                assert len(calls) == before
        with mocked_nccl("standin:nccl") as (backend, calls):
            backend.timeout, start = 0.5, time.monotonic()
            if rank == 0:
                attempt("absent", lambda: backend.gather(None))
                attempt("absent again", lambda: backend.gather(None))
                assert time.monotonic() - start < 10
    return errors


@pytest.mark.slow
@needs_stand_in
def test_a_slow_or_absent_rank_is_awaited_outside_nccl_and_nccls_own_error_is_kept():
    errors = spawn(3, nccl_failures)[0]
    message, peer = errors["failed"]
    assert "rank 1 or 2" in message and "unhandled cuda error" in message and "closed" not in message and peer is None
    assert "no answer within 0.3 s" in errors["slow"][0] and "first message on standin" in errors["slow at first"][0]
    message, peer = errors["absent"]
    assert "GLOO_SOCKET_IFNAME" in message and "Rank 1 did not arrive" in message and peer == 1
    assert errors["absent again"] == errors["absent"]


def on_streams(rank):
    import second_device

    log, stream = second_device.stream_log, second_device.module.current_stream
    with second_device.second_device() as device:

        def job():
            log.append(("job", stream().name, None))
            return {"made": [torch.ones(2, device=device)], "on the host": torch.ones(2)}

        made = courier.dispatch(job, device).result()["made"][0]
        calls, streams, objects = zip(*log, strict=True)
        assert calls == ("record_event", "wait_event", "job", "record_event", "wait_event", "record_stream")
        assert streams == ("compute", "side", "side", "side", "compute", "compute")
        assert objects[0] is objects[1] and objects[3] is objects[4] and objects[5] is made
        log.clear()
        failing = courier.dispatch(lambda: 1 / 0, device)
        courier.drain()  # the next message may reuse the job's buffers
        assert log[-1] == ("wait_event", "compute", log[-2][2])
        with pytest.raises(ZeroDivisionError):
            failing.result()
    return stream().name


@pytest.mark.slow
@needs_stand_in
def test_a_background_job_runs_on_a_side_stream_between_two_events():
    assert spawn(1, on_streams) == ["compute"]


@pytest.mark.parametrize(
    ("gpus", "visible", "nccl", "expected"),
    [
        ([0, 0, None], ["ab"] * 3, False, ["set_device", "set_device", None]),
        ([0, 0, None], ["ab"] * 3, True, ["NCCL needs one for each rank; call torch.cuda.set_device"] * 3),
        ([0, 0], ["a"] * 2, True, ["or use gloo"] * 2),
        ([0, 0], ["a"] * 2, False, [None] * 2),
        ([1, 0], ["ab"] * 2, True, [None] * 2),
        ([0, 1, 0], ["ab"] * 3, False, [None] * 3),
        ([0, 0], ["ab", "ba"], True, [None] * 2),
        ([0, 0], ["ab", "cd"], True, [None] * 2),
        ([0, 1], ["ab", "ba"], False, ["ranks 0, 1 train on the same GPU"] * 2),
    ],
)
def test_ranks_that_share_a_gpu_are_told(monkeypatch, gpus, visible, nccl, expected):
    own = threading.local()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(own.visible))
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: SimpleNamespace(uuid=own.visible[index]))
    monkeypatch.setattr(warnings, "warn", lambda text, **_: setattr(own, "said", text))

    def run(rank, connect):
        backend, own.visible, own.said = connect(Topology.ring(len(gpus))), visible[rank], None
        backend.supports = lambda device: nccl
        try:
            devices.warn_of_shared_gpu(backend, torch.device("cpu" if gpus[rank] is None else f"cuda:{gpus[rank]}"))
        except RuntimeError as error:
            return True, str(error)
        return False, own.said

    for (refused, said), words in zip(threads(len(gpus), run), expected, strict=True):
        assert (said is None if words is None else words in said) and refused == (nccl and words is not None)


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
