"""Saving changes nothing, and what was saved resumes."""

import io

import pytest
import torch
from bowls import ALL, Bowls, distance, sgd
from ranks import threads
from torch import nn

import torchdecopt as tdo

SOME = ("local-sgd", "local-spdo-lam", "local-accelerated", "local-catalyst", "accelerated", "catalyst", "spdo-torch")


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def unfreezes(run, step):
    if step in (0, 5):
        run.b.requires_grad_(step == 5)


def freezes(run, step):
    if step == 6:
        run.b.requires_grad_(False)


def takes_turns(run, step):
    run.a.requires_grad_(step % 3 != 0), run.b.requires_grad_(step % 3 == 0)


def edits(run, step):
    if step % 3 == 1:
        run.a.data[:2, 0] = step


@pytest.mark.slow
@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("script", [unfreezes, freezes, takes_turns, edits])
def test_a_fresh_model_resumes_from_any_step_of_a_script(script, name):
    whole, unsaved, saved = Bowls(ALL[name]), Bowls(ALL[name]), {}
    for step in range(12):
        saved[step] = through_a_file(whole.optimizer.state_dict())
        script(whole, step), script(unsaved, step)
        if script is edits:  # also between an edit and the step that notices it
            saved[step] = through_a_file(whole.optimizer.state_dict())
        whole.steps(1), unsaved.steps(1)
    assert whole.values().equal(unsaved.values()) and distance(whole.b, 0) > 0.05
    for start in (3, 4, 7, 8):
        resumed = Bowls(ALL[name])
        resumed.optimizer.load_state_dict(saved[start])
        for step in range(start, 12):
            script(resumed, step)
            resumed.steps(1)
        assert resumed.values().equal(whole.values()), start


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("frozen", ["b", "ab"])
def test_a_state_saved_while_parts_are_frozen_for_a_moment_trains_them_all(name, frozen):
    run, resumed = Bowls(ALL[name]).steps(6), Bowls(ALL[name])
    for letter in frozen:
        getattr(run, letter).requires_grad_(False)
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    run.a.requires_grad_(), run.b.requires_grad_()
    expected = Bowls(ALL[name]).steps(12).values()
    assert run.steps(6).values().equal(expected) and resumed.steps(6).values().equal(expected)


def test_saving_leaves_the_masters_of_low_precision_weights_alone():
    results = []
    for saving in (False, True):
        x = torch.full((3, 1), 100.0, dtype=torch.bfloat16, requires_grad=True)
        x.data[0] = 0
        backend = tdo.InProcessBackend(tdo.Topology.path(3))
        optimizer = tdo.SPDO([x], backend, inner=sgd(0.01), local_steps=50, sync=False)
        for _ in range(40):
            x.grad = torch.ones_like(x)
            optimizer.step()
            with optimizer.mean_model():
                saving and optimizer.state_dict()
        results.append(x.detach().clone())
    assert results[0].equal(results[1]) and results[0][2] < 100


def test_one_rank_may_save_alone_whatever_it_has_frozen():
    def train(rank, connect):
        a, b = (torch.zeros(1, requires_grad=True) for _ in range(2))
        optimizer = tdo.SPDO([a, b], connect(tdo.Topology.ring(2)), inner=sgd(0.2), local_steps=2)
        for _ in range(60):
            a.grad, b.grad = a.detach() - rank, b.detach() - 4 * rank
            optimizer.step()
            if rank == 0:
                b.requires_grad_(False)
                optimizer.state_dict()
                b.requires_grad_()
        return [a.item(), b.item()]

    assert threads(2, train) == [pytest.approx([0.5, 2], abs=1e-3)] * 2


class Cached(nn.Linear):
    """Its buffers take their shape, get a value or come into being during training."""

    def __init__(self):
        super().__init__(2, 1)
        self.register_buffer("table", torch.zeros(0))
        self.register_buffer("first", None)
        self.norm = nn.LazyBatchNorm1d(affine=False)

    def forward(self, x):
        self.table = torch.cat([self.table, x.mean().view(1)])
        if self.first is None:
            self.first = x[0].clone()
            self.register_buffer("late", torch.tensor([1, 2]))
        return super().forward(self.norm(x) + self.first) * self.late.sum() + self.table.sum()


def test_buffers_that_took_their_shape_along_the_way_are_restored():
    def train(rank, connect):
        def run(steps, state=None):
            model = Cached()
            nn.init.ones_(model.weight), nn.init.ones_(model.bias)
            optimizer = tdo.SPDO(model, connect(tdo.Topology.ring(2)), inner=sgd(0.01), local_steps=2)
            state and optimizer.load_state_dict(state)
            for step in steps:
                optimizer.zero_grad()
                model(torch.arange(6.0).view(3, 2) ** 0.5 * (rank + step) / 9).square().mean().backward()
                optimizer.step()
            return dict(model.state_dict()), through_a_file(optimizer.state_dict())

        torch.testing.assert_close(run(range(3, 8), run(range(3))[1])[0], run(range(8))[0], rtol=0, atol=0)
        return True

    assert all(threads(2, train))


def test_a_state_of_another_model_is_refused_before_anything_changes():
    def build(names, norm=False):
        model = nn.ModuleDict({name: nn.Linear(2, 2) for name in names})
        if norm:
            model["norm"] = nn.BatchNorm1d(2, affine=False)
        stack = tdo.WorkerStack(model, 3)
        return tdo.SPDO(stack, tdo.InProcessBackend(tdo.Topology.ring(3)))

    state, optimizer = build("ab").state_dict(), build("ab")
    before = optimizer.state_dict()
    torn = {**state, "workers": {**state["workers"], "2": {**state["workers"]["2"], "h": torch.zeros(1)}}}
    others = {"order of its parameters": build("ba"), "buffers": build("ab", norm=True)}
    for message, other in {**{k: v.state_dict() for k, v in others.items()}, "h is missing": torn}.items():
        with pytest.raises(tdo.CheckpointError, match=message):
            optimizer.load_state_dict(other)
    torch.testing.assert_close(optimizer.state_dict()["workers"], before["workers"], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["spdo", "catalyst", None])
def test_state_hooks_behave_as_in_torch(name):
    optimizer = Bowls(ALL[name]).optimizer if name else torch.optim.SGD([torch.zeros(1)], lr=0.1)
    calls, keys = [], set(optimizer.state_dict())
    optimizer.register_state_dict_pre_hook(lambda own: calls.append(("saving", own is optimizer)))
    optimizer.register_state_dict_post_hook(lambda own, state: {"wrapped": state})
    optimizer.register_state_dict_post_hook(lambda own, state: calls.append(set(state)), prepend=True)
    optimizer.register_load_state_dict_pre_hook(lambda own, state: state.pop("wrapped"))
    optimizer.register_load_state_dict_post_hook(lambda own: calls.append(("loaded", own is optimizer)))
    state = optimizer.state_dict()
    optimizer.load_state_dict(state)
    assert calls == [("saving", True), keys, ("loaded", True)] and list(state) == ["wrapped"]
    optimizer.register_state_dict_post_hook(lambda own, state: {})
    assert optimizer.state_dict() == {}
