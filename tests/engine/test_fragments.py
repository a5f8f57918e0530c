"""A model that is cut into many fragments, and sent in several messages, trains as one that is whole."""

import copy
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import pytest
import torch
from pinned2 import DECENTRALIZED, FROZEN, PAIR, run
from ranks import threads
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

import torchdecopt as tdo
from torchdecopt.engine.params import pieces
from torchdecopt.engine.stepwise import outbox


def splittable():
    """Its first weight is cut in three pieces of whole blocks, and its last in two, of which one is padded."""
    return nn.Sequential(nn.Linear(16, 12, bias=False), nn.BatchNorm1d(12), nn.Tanh(), nn.Linear(12, 21)), (16,), (21,)


@pytest.fixture
def fragmented(monkeypatch):
    """Call it to have all models from then on cut into fragments of 64 values, and sent in as many messages as fit."""

    def cut():
        monkeypatch.setattr(pieces, "CPU_FRAGMENT", 64)
        monkeypatch.setattr(pieces, "_BUCKET", 64)
        monkeypatch.setattr(outbox, "_LEAST_CODES", 1)
        monkeypatch.setattr(outbox, "_LEAST_VALUES", 1)

    return cut


SCENARIOS = {
    name: (scenario if "channels" in name else replace(scenario, model=splittable)).as_released()
    for name, scenario in DECENTRALIZED.items()
    if scenario.rough is None and "edit" not in name
}
SCENARIOS["frozen-overlap"] = run(model=splittable, changes=FROZEN, overlap=True).as_released()


def saved_and_followed(scenario):
    def one(rank, run):
        run.follow(scenario.saved_at)
        extras = {name: copy.deepcopy(extra.state_dict()) for name, extra in run.extras.items()}
        return {"state": run.optimizer.state_dict(), "extras": extras, **run.follow(scenario.following)}

    return scenario.on_each_rank(one)


def assert_same_iterates(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours["last"], theirs["last"], rtol=0, atol=tolerance, equal_nan=True)
        assert ours["costs"][:, :3].equal(theirs["costs"][:, :3])  # the bytes differ by a little padding


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_fragments_give_the_iterates_of_the_whole_model_and_resume_from_either(name, fragmented):
    scenario = SCENARIOS[name]
    whole = saved_and_followed(scenario)
    fragmented()
    cut = saved_and_followed(scenario)
    assert_same_iterates(cut, whole, 1e-9)
    assert_same_iterates(scenario.resumed(cut), cut, 0)
    assert_same_iterates(scenario.resumed(whole), whole, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"overlap": True}, {"local_steps": 3, "method": tdo.SPDO, "overlap": True}])
def test_ranks_that_send_several_messages_a_round_match_the_simulation(options, fragmented):
    scenario = run(model=splittable, saved_at=1, **options).as_released()
    (whole,) = scenario.fresh()
    fragmented()
    ranks = replace(scenario, ranks=4).fresh()
    torch.testing.assert_close(torch.cat([found["last"] for found in ranks]), whole["last"], rtol=0, atol=1e-9)


def test_a_gradient_correction_goes_on_in_other_fragments(fragmented):
    def start():
        """Once it is cut, the first and the last parameter share a fragment, which comes before the middle one's."""
        backend = tdo.InProcessBackend(tdo.Topology.path(3))
        stack = tdo.WorkerStack(nn.ParameterList(torch.zeros(size).double() for size in (8, 200, 8)), backend)
        own = torch.optim.SGD(stack.parameters(), 0.01)
        return stack.module, tdo.decentralize(stack, own, backend, codec=None, correct_gradients=True)

    def follow(model, optimizer):
        for _ in range(5):
            for k, p in enumerate(model):
                p.grad = torch.tensor([[1.0], [1], [-1]]) * torch.full_like(p, 10**k)  # of one size on all workers
            optimizer.step()
        return copy.deepcopy(model.state_dict())

    follow(*(whole := start()))
    state, expected = whole[1].state_dict(), follow(*whole)
    fragmented()
    (cut := start())[1].load_state_dict(state)
    torch.testing.assert_close(follow(*cut), expected, rtol=0, atol=1e-9)
    whole[1].load_state_dict(cut[1].state_dict())
    torch.testing.assert_close(follow(*whole), follow(*cut), rtol=0, atol=1e-9)
    state["workers"]["1"]["correction/ordered_squares"] = torch.zeros(2)
    with pytest.raises(tdo.CheckpointError, match="squares is missing or misshapen"):
        cut[1].load_state_dict(state)


def spdo(model, optimizer=None, **options):
    backend = tdo.InProcessBackend(PAIR)
    stack = tdo.WorkerStack(model, backend)
    own = (optimizer or torch.optim.SGD)(stack.parameters(), lr=0.01)
    return stack.module, own, tdo.decentralize(stack, own, backend, local_steps=4, method=tdo.SPDO, **options)


def descend(model, optimizer, steps, mask=1.0):
    for _ in range(steps):
        model.weight.grad = ((model.weight.detach() - torch.tensor([1.0, 3.0]).view(2, 1, 1)) * mask).to(model.weight)
        optimizer.step()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("edit", [torch.Tensor.neg, lambda x: x.flip(-1), lambda x: x + 3])
def test_checksums_find_an_edit_and_the_weights_stay_where_they_were_set(edit, dtype, fragmented):
    fragmented()
    model, _, optimizer = spdo(nn.Linear(64, 4, bias=False).to(dtype), codec=None)
    model.weight.data.copy_(torch.linspace(-1, 1, 64))
    still = torch.ones(4, 64).index_fill(0, torch.tensor([2]), 0)
    descend(model, optimizer, 6, still)
    model.weight.data[:, 2] = value = edit(model.weight.data[:, 2])
    descend(model, optimizer, 9, still)
    torch.testing.assert_close(model.weight.detach()[:, 2], value)


@pytest.mark.slow
def test_a_fragment_that_is_edited_at_every_step_finds_single_entries_and_resumes_bit_for_bit(fragmented):
    def train(steps, state=None):
        torch.manual_seed(0)
        model, _, optimizer = spdo(nn.Linear(64, 4, bias=False).double(), codec=None)
        state and optimizer.load_state_dict(state)
        for _ in range(steps):
            descend(model, optimizer, 1)
            model.weight.data[:, 1, 0] = 0
        return model.weight.detach(), optimizer.state_dict()

    whole = train(200)[0]
    fragmented()
    cut = train(200)[0]
    # In whole blocks, the other 63 entries of that row would lose their momentum at every step, and fall behind.
    torch.testing.assert_close(cut, whole, rtol=0, atol=0.01)
    assert all(train(200 - saved_at, train(saved_at)[1])[0].equal(cut) for saved_at in (2, 6))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_hooks_and_unknown_optimizers_see_each_step_once_and_whole(dtype, fragmented):
    class Counting(torch.optim.SGD):
        def step(self):
            seen.append(sum(p.grad is not None for p in self.param_groups[0]["params"]))
            super().step()

    fragmented()
    for kind in (Counting, torch.optim.SGD):
        (model, own, optimizer), seen = spdo(nn.Linear(64, 64).to(dtype), kind), []
        if kind is torch.optim.SGD:
            own.register_step_pre_hook(lambda own, *_, seen=seen: seen.append(len(own.param_groups[0]["params"])))
        descend(model, optimizer, 5)
        tensors = 2 if kind is torch.optim.SGD else 4  # an unknown optimizer gets each worker's row by itself
        assert seen == [tensors] * 5 and [*map(id, own.param_groups[0]["params"])] == [*map(id, model.parameters())]


ELEMENTWISE = {
    "sgd": partial(torch.optim.SGD, momentum=0.9, nesterov=True, weight_decay=0.1),
    "amsgrad": partial(torch.optim.AdamW, amsgrad=True, foreach=True),
    "fused": partial(torch.optim.AdamW, fused=True),
    **{name: getattr(torch.optim, name) for name in ("NAdam", "RAdam", "Adamax", "RMSprop", "Adagrad", "Adadelta")},
}


@pytest.mark.parametrize("name", ELEMENTWISE)
def test_a_tensor_that_is_stepped_piece_by_piece_gets_torchs_own_values_and_state(name, fragmented):
    def train(rank, connect):
        model = nn.ParameterList([torch.linspace(-1, 1, 320, dtype=torch.float64).view(20, 16), torch.ones(3).double()])
        optimizer = own = ELEMENTWISE[name](model.parameters(), lr=0.05)
        if connect is not None:  # both ranks have the same gradients, so gossip moves nothing
            optimizer = tdo.decentralize(model, own, connect(PAIR), codec=None, rescale=False)
        for step in range(8):
            for p in model:
                p.grad = (p.detach() + step).sin()
            optimizer.step()
        return list(model), own.state_dict()["state"]

    fragmented()
    torch.testing.assert_close(threads(2, train)[0], train(0, None), rtol=0, atol=1e-14)


def test_a_cpus_optimizer_allocates_its_state_in_one_call_and_then_steps_by_fragments(fragmented, monkeypatch):
    backend, sizes, adam = tdo.InProcessBackend(PAIR), [], sys.modules["torch.optim.adam"]
    fragmented()
    model = tdo.WorkerStack(nn.Sequential(*(nn.Linear(8, 8, bias=False) for _ in range(3))), backend)
    optimizer = tdo.decentralize(model, torch.optim.Adam(model.parameters()), backend)
    monkeypatch.setattr(adam, "_single_tensor_adam", lambda params, *_, **__: sizes.append(len(params)))
    model(torch.ones(2, 8)).sum().backward()
    optimizer.step()
    optimizer.step()
    assert sizes == [3, 1, 1, 1]


def test_collectives_go_by_pieces_and_leave_the_gradients_alone(fragmented):
    def rank_main(rank, connect):
        model, backend, sizes = nn.Linear(64, 8), connect(PAIR), []
        optimizer = tdo.decentralize(model, torch.optim.SGD(model.parameters(), 0.1), backend, local_steps=8)
        model.weight.grad = torch.full((8, 64), 1.0 + 2 * rank)
        start, transfer = model.weight.detach().clone(), backend.transfer
        optimizer.step()
        backend.transfer = lambda sends, *rest: (
            sizes.extend(t.numel() for t in sends.values() if t.is_floating_point()),
            transfer(sends, *rest),
        )
        own, error = model.weight.detach().clone(), optimizer.consensus_error()
        with optimizer.mean_model():
            torch.testing.assert_close(optimizer.state_dict()["workers"][str(rank)]["x"][:512].view(8, 64), own)
            torch.testing.assert_close(model.weight.detach(), start - 0.1)
        assert model.weight.equal(own) and (model.weight.grad == 1 + 2 * rank).all() and max(sizes) == 64
        return error

    fragmented()
    assert threads(2, rank_main) == pytest.approx([512 * 0.05**2] * 2, rel=1e-4)


@pytest.mark.slow
def test_join_averages_every_fragment_over_the_ranks_that_have_data(fragmented):
    def rank_main(rank, connect):
        model = nn.ParameterList([torch.zeros(2), torch.zeros(3, 64)])  # a short message, and then longer ones
        own = torch.optim.SGD(model.parameters(), 0.3)
        optimizer = tdo.decentralize(model, own, connect(tdo.Topology.one_peer(3)), local_steps=2, method=tdo.SPDO)
        with optimizer.join():
            for _ in range(120 if rank else 4):
                for p in model:
                    p.grad = p.detach() - rank
                optimizer.step()
        return torch.cat([p.detach().flatten() for p in model])

    fragmented()
    assert (torch.stack(threads(3, rank_main)) - 1.5).abs().max() < 1e-3


def test_global_hooks_and_a_patched_step_run_once_a_step_and_a_scheduler_changes_nothing(fragmented):
    fragmented()
    (model, own, optimizer), calls = spdo(nn.Linear(64, 64)), []
    torch.optim.lr_scheduler.StepLR(own, 1)
    assert len(optimizer.driver.stepper.chunks()) == 2
    with register_optimizer_step_pre_hook(lambda stepping, *_: calls.append(stepping)):
        descend(model, optimizer, 3)
    with mock.patch.object(own, "step", wraps=own.step) as patched:
        descend(model, optimizer, 3)
    assert calls.count(own) == patched.call_count == 3


def test_a_frozen_group_is_not_handed_to_the_optimizer_without_its_parameters():
    class Peeking(torch.optim.SGD):
        def step(self):
            assert all(group["params"][0].dtype == torch.float32 for group in self.param_groups)
            super().step()

    def rank_main(rank, connect):
        model = nn.Linear(2, 1).bfloat16()
        nn.init.zeros_(model.weight), model.bias.requires_grad_(False)
        optimizer = tdo.decentralize(model, Peeking([{"params": [p]} for p in model.parameters()], 0.5), connect(PAIR))
        model.weight.grad = torch.ones_like(model.weight)
        optimizer.step()
        return model.weight.tolist()

    assert threads(2, rank_main) == [[[-0.5, -0.5]]] * 2
