"""Buffers start alike, are mixed without bias, and cannot hide a NaN."""

import pytest
import torch
from bowls import ALL, sgd
from ranks import threads
from torch import nn

import torchdecopt as tdo

LOPSIDED = tdo.Topology.from_edges(3, [(0, 1), (1, 2), (2, 0), (0, 2)], directed=True)


def with_buffers(workers=3, **buffers):
    stack = tdo.WorkerStack(nn.Linear(1, 1), workers)
    for name, value in buffers.items():
        stack.module.register_buffer(name, value)
    return stack, lambda: stack(torch.ones(workers, 2, 1)).square().sum().div(4).backward()


@pytest.mark.parametrize(("options", "synced"), [({}, True), ({"buffers": "local"}, False), ({"sync": False}, False)])
def test_buffers_of_every_kind_start_from_worker_0s(options, synced):
    def kinds(rank):
        values = {"float": rank / 3, "count": 2**60 + rank, "flag": rank == 1, "complex": 1j * rank}
        return {f"a_{name}": torch.tensor([value] * 2) for name, value in values.items()}

    def build(rank, connect):
        model = nn.Linear(1, 1)
        for name, value in kinds(rank).items():
            model.register_buffer(name, value)
        model.register_buffer("unsaved", torch.tensor(float(rank)), persistent=False)
        model.register_buffer("positions", torch.arange(3).expand(2, 3), persistent=False)
        model.register_buffer("cache", torch.ones(1 + rank), persistent=False)
        tdo.SPDO(model, connect(tdo.Topology.ring(3)), **options)
        return dict(model.named_buffers())

    for rank, buffers in enumerate(threads(3, build)):
        source = 0 if synced else rank
        assert all(buffers[name].equal(value) for name, value in kinds(source).items())
        assert buffers["unsaved"] == source and len(buffers["cache"]) == 1 + rank


@pytest.mark.slow
@pytest.mark.parametrize("graph", [LOPSIDED, tdo.Topology.time_varying(3, [[(0, 1), (0, 2)], [(1, 2)], [(2, 0)]])])
@pytest.mark.parametrize("steps", [1, 3])
def test_push_sum_keeps_constant_buffers_and_takes_the_others_to_their_mean(graph, steps):
    constant, mask = torch.tensor([0.1, -7.3]).repeat(3, 1), torch.full((3, 1), -torch.inf)
    stack, closure = with_buffers(constant=constant.clone(), mask=mask, own=torch.tensor([[0.0], [3.0], [9.0]]))
    optimizer = tdo.PushSumSONATA(stack, tdo.InProcessBackend(graph), 4.0, gossip=tdo.PlainGossip(steps), sync=False)
    for _ in range(70):
        optimizer.step(closure)
        assert stack.module.constant.equal(constant) and 0 <= stack.module.own.min() <= stack.module.own.max() <= 9
    torch.testing.assert_close(stack.module.own, torch.full((3, 1), 4.0), rtol=0, atol=1e-3)
    assert stack.module.mask.isneginf().all()


@pytest.mark.parametrize("name", ["local-sgd", "local-catalyst", "accelerated", "push-sum", "dpag"])
def test_a_nan_in_a_buffer_is_named_and_not_sent(name):
    stack, closure = with_buffers(fine=torch.zeros(3, 2), statistic=torch.zeros(3, 2))
    optimizer = ALL[name](stack, tdo.InProcessBackend(tdo.Topology.ring(3)))
    stack.module.statistic[1, 1] = torch.nan
    with pytest.raises(tdo.NonFiniteError, match=r"worker 1 has a NaN in the buffer module\.statistic in round 1"):
        for _ in range(4):
            optimizer.step(closure)
    assert stack.module.statistic.isnan().sum() == 1


@pytest.mark.parametrize("overlap", [0, 2])
def test_an_inf_in_a_buffer_reaches_no_other_worker_and_is_an_error_only_in_batch_norms_statistics(overlap):
    stack, closure = with_buffers(4, lowest=torch.tensor([[torch.inf, 2.0], *[[3.0, 6.0]] * 3]))
    stack.module.norm = tdo.WorkerStack(nn.BatchNorm1d(2, affine=False), 4).module
    backend = tdo.InProcessBackend(tdo.Topology.one_peer(4))
    optimizer = tdo.decentralize(stack, torch.optim.SGD(stack.parameters(), 0.01), backend, sync=False, overlap=overlap)
    for _ in range(10):
        optimizer.step(closure)
    assert stack.module.lowest.tolist() == [[torch.inf, 5], *[[3, 5]] * 3]
    stack.module.norm.running_var[2, 1] = torch.inf
    with pytest.raises(tdo.NonFiniteError, match=r"worker 2 .* module\.norm\.running_var"):
        for _ in range(4):
            optimizer.step(closure)
    assert stack.module.norm.running_var.isinf().sum() == 1


def test_a_nan_in_a_buffer_can_be_recorded_or_kept_local():
    for options in ({"nonfinite": "record"}, {"buffers": "local"}):
        stack, closure = with_buffers(statistic=torch.tensor([[0.0], [0.0], [torch.nan]]))
        optimizer = tdo.SPDO(stack, tdo.InProcessBackend(tdo.Topology.ring(3)), sync=False, **options)
        optimizer.step(closure)
        assert (optimizer.fault and optimizer.fault.worker) == (2 if "nonfinite" in options else None)


def test_a_float64_constant_keeps_its_digits_beside_float32_weights():
    stack, closure = with_buffers(third=torch.full((3, 1), 1 / 3, dtype=torch.float64))
    tdo.SPDO(stack, tdo.InProcessBackend(tdo.Topology.ring(3)), local_steps=1, inner=sgd()).step(closure)
    assert (stack.module.third == 1 / 3).all()


def test_a_buffer_that_the_module_reassigns_is_updated_once_a_round():
    stack, backward = with_buffers(calls=torch.zeros(3, 1))

    def closure():
        stack.module.calls = stack.module.calls + 1
        backward()

    optimizer = tdo.SPDO(stack, tdo.InProcessBackend(tdo.Topology.ring(3)))
    for _ in range(3):
        optimizer.step(closure)
    assert optimizer.grad_evals > 3 and (stack.module.calls == 3).all()


@pytest.mark.parametrize("overlap", [False, True])
def test_a_buffer_that_is_replaced_between_minibatch_steps_is_still_gossiped(overlap):
    stack, backward = with_buffers(level=torch.zeros(3, 1))
    backend = tdo.InProcessBackend(tdo.Topology.ring(3))
    optimizer = tdo.DecentralizedSGD(stack, backend, lr=0.01, overlap=overlap)
    for step in range(20):
        stack.module.level = stack.module.level + torch.tensor([[0.0], [1.0], [5.0]]) * (step == 3)
        optimizer.zero_grad()
        backward()
        optimizer.step()
    torch.testing.assert_close(stack.module.level, torch.full((3, 1), 2.0))
