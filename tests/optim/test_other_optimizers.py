"""Optimizers that are not torch's own train as they do on the mean gradient, and keep all that is theirs."""

import copy

import pytest
import torch
from digits import X, Y, built
from foreign import Ascending, Growing, LowBit, NoSchedule, Odd, Sign
from ranks import threads
from torch import nn, optim
from torch.nn.functional import cross_entropy

import torchdecopt as tdo

GRAPH = tdo.Topology.one_peer(4)
KINDS = {kind.__name__: kind for kind in (Sign, Odd, LowBit, NoSchedule, Ascending)}


def network():
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def batch(step, worker):
    own = (worker == Y % 4).nonzero()[:, 0]
    return own[torch.randint(len(own), (16,), generator=torch.Generator().manual_seed(step))]


def start(kind, backend=None, dtype=torch.float32, **options):
    backend = backend or tdo.InProcessBackend(GRAPH)
    stack = tdo.WorkerStack(built(network).to(dtype), backend)
    return stack, tdo.decentralize(stack, kind(stack.parameters()), backend, **options)


def train(stack, optimizer, steps):
    def closure():
        rows = torch.stack([batch(optimizer.steps, worker) for worker in optimizer.backend.workers])
        optimizer.zero_grad()
        sum(map(cross_entropy, stack(X[rows].to(next(stack.parameters()).dtype)), Y[rows])).backward()

    for _ in range(steps):
        optimizer.step(closure)
    return copy.deepcopy(stack.state_dict())


def on_the_mean_gradient(kind, steps):
    model = built(network)
    optimizer = kind(model.parameters())

    def closure():
        optimizer.zero_grad()
        cross_entropy(model(X[rows]), Y[rows]).backward()

    for step in range(steps):
        rows = torch.cat([batch(step, worker) for worker in range(4)])
        closure()
        optimizer.step(closure)
    getattr(optimizer, "eval", lambda: None)()
    return model


def worst_loss(stack, optimizer):
    getattr(optimizer, "eval", lambda: None)()
    with torch.no_grad():
        return max(cross_entropy(own, Y) for own in stack(X.expand(4, -1, -1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Sign", {}),
        pytest.param("Sign", {"bits": 2.0}, marks=pytest.mark.slow),
        *(pytest.param(name, {}, marks=pytest.mark.slow) for name in ("LowBit", "NoSchedule", "Ascending")),
    ],
    ids=str,
)
def test_every_worker_comes_near_the_loss_on_the_mean_gradient(name, options):
    train(*(run := start(KINDS[name], **options)), 300)
    assert worst_loss(*run) < cross_entropy(on_the_mean_gradient(KINDS[name], 300)(X), Y) + 0.2


@pytest.mark.slow
def test_without_the_correction_a_sign_stalls():
    train(*(run := start(Sign, correct_gradients=False)), 300)
    assert worst_loss(*run) > cross_entropy(on_the_mean_gradient(Sign, 300)(X), Y) + 0.3


def test_a_schedule_free_optimizer_gets_quantize_and_no_drift():
    found, expected = (
        train(*start(NoSchedule, correct_gradients=False, **options), 6)
        for options in ({}, {"codec": tdo.Quantize(), "drift_gain": 0})
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", KINDS)
def test_alone_it_steps_as_in_plain_torch(name):
    model = built(network)
    optimizer = tdo.decentralize(model, KINDS[name](model.parameters()))

    def closure():
        rows = torch.cat([batch(optimizer.steps, worker) for worker in range(4)])
        optimizer.zero_grad()
        cross_entropy(model(X[rows]), Y[rows]).backward()

    for _ in range(4):
        optimizer.step(closure)
    getattr(optimizer, "eval", lambda: None)()
    torch.testing.assert_close(model.state_dict(), on_the_mean_gradient(KINDS[name], 4).state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", [*KINDS, "Growing"])
def test_state_of_any_kind_resumes_bit_for_bit(name, dtype):
    kind, options = KINDS.get(name, Growing), {"dtype": dtype, "overlap": 2}

    def run(connect):
        stack, optimizer = start(kind, connect(GRAPH), **options)
        train(stack, optimizer, 6)
        state, expected = optimizer.state_dict(), train(stack, optimizer, 5)
        for _ in range(2):  # loading must leave the state as it is
            stack, optimizer = start(kind, connect(GRAPH), **options)
            optimizer.load_state_dict(state)
            torch.testing.assert_close(train(stack, optimizer, 5), expected, rtol=0, atol=0)
        optimizer.state_dict()

    run(tdo.InProcessBackend)
    threads(4, lambda rank, connect: run(connect))


def test_with_bf16_weights_the_users_optimizer_shows_its_state_and_can_be_reset():
    def rank_main(rank, connect):
        model = nn.Linear(4, 1, bias=False).bfloat16()
        own = optim.SGD(model.parameters(), 0.1, momentum=0.5)
        optimizer, seen = tdo.decentralize(model, own, connect(tdo.Topology.one_peer(2))), []
        for step in range(4):
            if step == 2:
                own.state.clear()
            model.weight.grad = torch.full_like(model.weight, 1 + rank)
            optimizer.step()
            seen.append(own.state[model.weight]["momentum_buffer"][0, 0].item())
        return seen

    assert threads(2, rank_main)[0] == [1, 1.5, 1, 1.5]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_change_of_mode_inside_mean_model_holds_for_each_workers_own_model(dtype):
    found = []
    for evaluated in (False, True):
        stack, optimizer = start(NoSchedule, dtype=dtype, codec=None)
        train(stack, optimizer, 10)
        if evaluated:
            with optimizer.mean_model():
                before = stack.module[0].weight.clone()
                optimizer.eval()
                assert not stack.module[0].weight.equal(before)
            optimizer.train()
        found.append(train(stack, optimizer, 2))
    torch.testing.assert_close(*found, rtol=0, atol=1e-5 if dtype == torch.float32 else 0.01)
    assert not hasattr(start(Sign)[1], "eval") and not hasattr(start(Sign)[1], "update")


@pytest.mark.parametrize("ranks", [1, 4])
def test_eval_inside_mean_model_gives_all_workers_the_mean_of_their_evaluated_models(ranks):
    def rank_main(rank, connect):
        stack, optimizer = start(NoSchedule, connect(GRAPH))
        train(stack, optimizer, 10)
        with optimizer.mean_model():
            optimizer.eval()
            inside = stack.module[0].weight.detach().clone()
            if rank == 0:  # neither is a collective
                optimizer.train()
                optimizer.eval()
                torch.testing.assert_close(stack.module[0].weight, inside)
        return inside, stack.module[0].weight.detach()

    inside, own = (torch.stack(found).view(4, -1) for found in zip(*threads(ranks, rank_main), strict=True))
    assert own.std(0).max() > 1e-3
    torch.testing.assert_close(inside, own.mean(0).expand(4, -1), rtol=0, atol=1e-6)


def test_counters_go_on_in_a_simulation_while_a_worker_is_away():
    stack, optimizer = start(Odd, tdo.InProcessBackend(GRAPH, tdo.Faults([(0, 3)])), codec=None)
    train(stack, optimizer, 6)
    assert optimizer.backend.alive == [1, 2, 3]
    assert optimizer.updates == optimizer.param_groups[0]["calls"] == 6 * 4 * 4  # steps, workers and parameters


def test_a_sign_goes_on_learning_after_the_other_rank_has_left_a_join():
    def rank_main(rank, connect):
        x = nn.ParameterList([torch.zeros(64)])
        optimizer = tdo.decentralize(x, Sign(x.parameters(), 0.01), connect(tdo.Topology.one_peer(2)))
        with optimizer.join():
            for _ in range(100 if rank else 2):
                x[0].grad = torch.linspace(-1, -2 - rank, 64)
                optimizer.step()
        return x[0].mean().item()

    assert threads(2, rank_main) == pytest.approx([0.5] * 2, abs=0.03)  # half the pace, as under DDP's join


class OwnAdamW(LowBit):
    def update(self, p, state, group):
        p *= 1 - group["lr"] * group["weight_decay"]


def test_longer_steps_leave_a_decoupled_weight_decay_as_it_is():
    stack, optimizer = start(lambda params: OwnAdamW([{"params": list(params), "weight_decay": 5.0}]), codec=None)
    before = stack.module[0].weight.detach().clone()
    train(stack, optimizer, 20)
    assert optimizer.tuning["lr_factor"] > 1.5 and stack.module[0].weight.allclose(before * 0.99**20)


def test_a_compiled_step_sees_no_new_floats_while_the_factor_on_its_rate_changes():
    floats, rates = set(), set()

    class CompiledAdamW(OwnAdamW):
        def update(self, p, state, group):
            floats.update(value for value in group.values() if isinstance(value, float))
            rates.add(float(group["lr"]))
            super().update(p, state, group)

    def build(params):
        return CompiledAdamW([{"params": list(params), "weight_decay": 5.0}], torch.tensor(0.002))

    before = (run := start(build, codec=None))[0].module[0].weight.detach().clone()
    train(*run, 20)
    assert len(rates) > 3 and floats == {5.0, 1e-8} and run[0].module[0].weight.allclose(before * 0.99**20)


@pytest.mark.slow
def test_an_estimated_step_size_becomes_the_same_on_all_ranks():
    def rank_main(rank, connect):
        x = nn.ParameterList([torch.zeros(64)])
        optimizer = tdo.decentralize(x, Growing(x.parameters()), connect(GRAPH))
        for _ in range(30):
            x[0].grad = torch.full((64,), 1.0 + 3 * rank)
            optimizer.step()
        return optimizer.param_groups[0]["d"]

    assert threads(4, rank_main) == pytest.approx([0.01] * 4, rel=0.02)


def test_an_estimated_step_size_is_warned_of_a_tracker():
    with pytest.warns(UserWarning, match="pass method=tdo.DecentralizedSGD"):
        assert type(start(Growing, local_steps=20)[1]) is tdo.SPDO


def test_a_closure_is_called_once_unless_the_optimizer_moves_first_and_a_tracker_refuses_that():
    for kind, expected in ((Sign, 1), (Ascending, 2)):
        (stack, optimizer), calls = start(kind), []
        optimizer.step(lambda s=stack, c=calls: c.append(s(X[:4, None]).sum().backward()))
        assert len(calls) == expected
    with pytest.raises(ValueError, match="pass method=DecentralizedSGD"):
        train(*start(Ascending, local_steps=8), 1)


def test_a_second_moment_that_has_overflowed_is_named_and_reaches_nobody():
    stack, optimizer = start(lambda params: optim.Adam(params, 0.01))
    train(stack, optimizer, 3)
    for p in stack.parameters():
        p.grad[2] = 1e25
    optimizer.param_groups[0]["lr"] = 0
    with pytest.raises(tdo.NonFiniteError, match="worker 2"):
        optimizer.step()
        train(stack, optimizer, 20)
    assert all(state["exp_avg_sq"][[0, 1, 3]].max() < 1 for state in optimizer.state.values())
