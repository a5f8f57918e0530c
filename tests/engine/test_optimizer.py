"""The torch.optim contract, and the local_steps style."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from cases import CASES, GRAPH, Logistic
from torch import nn

import torchdecopt as tdo


def alone():
    return tdo.InProcessBackend(tdo.Topology.ring(1))


def network(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(2, 3, 2), nn.Tanh(), nn.Flatten(), nn.Linear(12, 2)).to(dtype)


def sgd(**kwargs):
    return tdo.TorchSolver(torch.optim.SGD, **{"lr": 0.1, **kwargs})


def batches(count, workers=1, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(count, workers, 4, 2, 3, 3, generator=generator).to(dtype) + torch.arange(workers).view(
        -1, 1, 1, 1, 1
    )


@pytest.mark.parametrize("schedule", ["step", "one_cycle"])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torch.optim.SGD, {"momentum": 0.9}),
        (torch.optim.AdamW, {}),
        (torch.optim.Adam, {"fused": True}),
        (torch.optim.RMSprop, {}),
    ],
)
@pytest.mark.parametrize("method", [tdo.GradientTracking, tdo.DecentralizedSGD])
def test_one_worker_matches_torch_with_groups_schedulers_clipping_and_accumulation(method, kind, options, schedule):
    plain, stack = network(), tdo.WorkerStack(network(), 1)

    def groups(model):
        return [
            {"params": model[0].parameters(), "lr": 0.01, "weight_decay": 0.1},
            {"params": model[3].parameters()},
        ]

    ours = method(groups(stack.module), alone(), local_steps=3, inner=tdo.TorchSolver(kind, lr=0.03, **options))
    for model, optimizer in ((plain, kind(groups(plain), lr=0.03, **options)), (stack, ours)):
        schedulers = torch.optim.lr_scheduler
        scheduler = (
            schedulers.StepLR(optimizer, 2, 0.5) if schedule == "step" else schedulers.OneCycleLR(optimizer, 0.05, 9)
        )
        for pair in batches(16).split(2):
            optimizer.zero_grad()
            for x in pair:
                model(x if model is stack else x[0]).square().mean().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            grads = [p.grad.clone() for p in model.parameters()]
            optimizer.step()
            scheduler.step()
            assert all(p.grad.equal(grad) for p, grad in zip(model.parameters(), grads, strict=True))
    torch.testing.assert_close(stack.unstack(), dict(plain.state_dict()))


@pytest.mark.parametrize("lam", [None, 2.5])
@pytest.mark.parametrize("mu", [0.0, 0.3])
def test_spdo_follows_the_minibatch_rule_and_lam_defaults_to_one_over_lr_times_steps(lam, mu):
    w, noise = GRAPH.matrix(), torch.randn(3, 4, 5, 2, dtype=torch.float64)
    x = torch.ones(5, 2, dtype=torch.float64, requires_grad=True)
    optimizer = tdo.SPDO([x], tdo.InProcessBackend(GRAPH), lam, mu, sgd(), local_steps=4)
    point, lead, h = x.detach().clone(), 0, torch.zeros_like(x)
    for targets in noise:
        t, v, s = point, point, 0
        for target in targets:
            s, t, v = s + (t - target) / 4, t - 0.1 * (t - target + h + 2.5 * (t - v)) + lead / 4, v + lead / 4
            x.grad = x.detach() - target
            optimizer.step()
        descent = -(s + h) / 2.5
        share = (((t - v) * descent).sum(1, keepdim=True) / descent.square().sum(1, keepdim=True)).clamp(0, 1)
        own, h = (mu * t + 2.5 * v - s - h) / (mu + 2.5), w @ (h + s) - s
        point = t + share * (w @ own - own)
        lead = w @ own - point
    torch.testing.assert_close(x.detach(), point)
    assert optimizer.exchanges == 3


@pytest.mark.slow
@pytest.mark.parametrize("lam", [None, 2.0])
def test_weight_decay_moves_the_fixed_point_as_it_should(lam):
    x, targets = (
        torch.zeros(5, 1, dtype=torch.float64, requires_grad=True),
        torch.arange(5.0).double()[:, None],
    )
    optimizer = tdo.SPDO([x], tdo.InProcessBackend(GRAPH), lam, inner=sgd(weight_decay=1.0), local_steps=4)
    for _ in range(400):
        x.grad = x.detach() - targets
        optimizer.step()
    torch.testing.assert_close(x.detach(), torch.ones_like(x))
    x = torch.zeros_like(x, requires_grad=True)
    optimizer = tdo.SPDO([{"params": [x], "weight_decay": 1.0}], tdo.InProcessBackend(GRAPH), lam)
    for _ in range(100):
        optimizer.step(lambda: ((x - targets).square().sum() / 2).backward())
    torch.testing.assert_close(x.detach(), torch.ones_like(x))


def test_the_default_lam_suits_adam_at_any_scale_of_the_loss():
    results = []
    for scale in (1.0, 1e3):
        problem = Logistic(backend := tdo.InProcessBackend(GRAPH), scale=scale)
        optimizer = tdo.SPDO(
            [problem.x], backend, local_steps=5, inner=tdo.TorchSolver(torch.optim.Adam, lr=0.02, eps=0)
        )
        for _ in range(50):
            optimizer.step(problem)
        results.append(problem.rows())
    torch.testing.assert_close(*results)


def train(prepare=lambda stack: None, dtype=torch.float64, forward=None, steps=8, inner=None):
    stack = tdo.WorkerStack(network(dtype), 3)
    optimizer = tdo.SPDO(
        stack, tdo.InProcessBackend(tdo.Topology.path(3)), local_steps=2, inner=inner or sgd(momentum=0.5)
    )
    prepare(stack)
    model = forward(stack) if forward else stack
    for x in batches(steps, 3, dtype):
        optimizer.zero_grad()
        model(x).float().square().mean().backward()
        optimizer.step()
    return stack, optimizer


def test_changing_the_memory_format_after_construction_changes_nothing():
    def reorder(stack):
        weight = stack.module[0].weight
        weight.data = weight.data.permute(0, 1, 3, 4, 2).contiguous().permute(0, 1, 4, 2, 3)

    inner = tdo.TorchSolver(torch.optim.Adam, fused=True)
    torch.testing.assert_close(train(reorder, inner=inner)[0].unstack(1), train(inner=inner)[0].unstack(1))


@pytest.mark.slow
def test_compile_and_autocast():
    expected = train(dtype=torch.float32, steps=4)[0].unstack(1)
    compiled = train(dtype=torch.float32, steps=4, forward=lambda stack: torch.compile(stack, backend="aot_eager"))[0]
    torch.testing.assert_close(compiled.unstack(1), expected)
    mixed = train(dtype=torch.float32, steps=4, forward=torch.autocast("cpu", torch.bfloat16))[0]
    torch.testing.assert_close(mixed.unstack(1), expected, atol=5e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"local_steps": 5, "inner": sgd(lr=0.01)}, {}])
def test_bf16_and_mixed_dtypes_keep_float32_state(options):
    low, high = (
        torch.full((5, 2), 100.0, dtype=torch.bfloat16, requires_grad=True),
        torch.zeros(5, 2, requires_grad=True),
    )
    targets = torch.arange(5.0)[:, None]
    optimizer = tdo.SPDO([low, high], tdo.InProcessBackend(GRAPH), **options)

    def closure():
        optimizer.zero_grad()
        (((low.float() - 100 - 2 * targets).square() + (high - targets).square()).sum() / 2).backward()

    for _ in range(700 if options else 60):  # a step of 0.04 is far below bf16's spacing of 0.5 at 100
        optimizer.step(closure)
    assert low.dtype == torch.bfloat16 and (low.float() - 104).abs().max() <= 0.5 and (high - 2).abs().max() < 0.05
    assert optimizer.correction.dtype == torch.float32 and optimizer.correction.sum(0).abs().max() < 1e-4


def test_tied_frozen_and_unfrozen_parameters():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    model[1].weight = model[0].weight
    model[0].bias.requires_grad_(False)
    stack = tdo.WorkerStack(model, 3)
    optimizer = tdo.DCatalyst(tdo.SONATA(stack, tdo.InProcessBackend(tdo.Topology.ring(3)), local_steps=2, inner=sgd()))
    for step in range(8):
        if step == 5:
            assert stack.unstack()["0.bias"].equal(model[0].bias) and optimizer.correction.shape == (3, 6)
            stack.module[0].bias.requires_grad_()
        optimizer.zero_grad()
        stack(torch.randn(3, 4, 2)).square().mean().backward()
        optimizer.step()
    state = stack.unstack()
    assert state["0.weight"].equal(state["1.weight"]) and not state["0.bias"].equal(model[0].bias)
    assert optimizer.rounds == 4 and optimizer.correction.shape == (3, 8)


@pytest.mark.parametrize("buffers", ["gossip", "local"])
def test_batch_norm_statistics_are_updated_once_a_round_and_gossiped(buffers):
    stack = tdo.WorkerStack(nn.Sequential(nn.BatchNorm1d(2), nn.Linear(2, 1)), 5)
    stack.module.register_buffer("mask", torch.full((5, 2), -torch.inf))
    x = torch.randn(5, 16, 2) * torch.tensor([1.0, 1, 100, 1, 1]).view(5, 1, 1)
    options = {"gossip": tdo.ChebyshevGossip(3), "inner": tdo.GradientDescent(0.01, 4), "buffers": buffers}
    tdo.SPDO(stack, tdo.InProcessBackend(GRAPH), 1.0, **options).step(lambda: stack(x).square().mean().backward())
    w = torch.linalg.matrix_power(GRAPH.matrix().float(), 3 * (buffers == "gossip"))
    torch.testing.assert_close(stack.module[0].running_var, w @ (0.9 + 0.1 * x.var(1)))
    assert (stack.module[0].num_batches_tracked == 1).all() and stack.module.mask.isneginf().all()


@pytest.mark.parametrize("wrap", [False, True])
def test_grad_scaler_matches_unscaled_training(wrap):
    results = []
    for enabled in (False, True):
        problem = Logistic(backend := tdo.InProcessBackend(GRAPH), torch.float32)
        optimizer = tdo.SONATA([problem.x], backend, local_steps=2, inner=sgd())
        optimizer, scaler = (
            tdo.DCatalyst(optimizer) if wrap else optimizer,
            torch.amp.GradScaler("cpu", enabled=enabled),
        )
        for step in range(9):
            problem.scale = float(scaler.scale(torch.ones(())))
            problem()
            if step % 2:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        results.append((problem.rows(), problem.x.grad))
    torch.testing.assert_close(*results)
    with pytest.raises(RuntimeError, match="cannot unscale"):
        scaler.step(optimizer, problem)


@pytest.mark.parametrize("name", ["spdo", "dcatalyst-sonata", "local-dcatalyst"])
def test_hooks_copies_and_the_returned_loss(name):
    problem, optimizer = CASES[name].build(tdo.InProcessBackend(GRAPH))
    assert isinstance(optimizer, torch.optim.Optimizer)
    calls, first = [], problem().item()
    handles = [
        optimizer.register_step_pre_hook(lambda *_: calls.append("pre")),
        optimizer.register_step_post_hook(lambda *_: calls.append("post")),
    ]
    assert optimizer.step(problem).item() == first and calls == ["pre", "post"]
    for handle in handles:
        handle.remove()
    twin_problem, twin = copy.deepcopy((problem, optimizer))
    state = optimizer.state_dict()
    torch.save(state, before := io.BytesIO())
    optimizer.load_state_dict(state)
    for _ in range(9):
        optimizer.step(problem)
        twin.step(twin_problem)
    torch.save(state, after := io.BytesIO())
    assert twin_problem.rows().equal(problem.rows()) and before.getvalue() == after.getvalue()


def test_a_failing_closure_loses_nothing():
    problem, optimizer = CASES["spdo"].build(tdo.InProcessBackend(GRAPH))
    optimizer.step(problem)
    before, calls = problem.rows(), iter([problem, lambda: 1 / 0])
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: next(calls)())
    assert problem.rows().equal(before) and optimizer.rounds == 1


def test_worker_stack_matches_separate_modules():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    x = torch.randn(4, 8, 2)
    for vectorize in (False, True):
        stack, single = tdo.WorkerStack(model, 4, vectorize=vectorize), copy.deepcopy(model)
        stack(x).square().sum().backward()
        single(x[2]).square().sum().backward()
        torch.testing.assert_close(stack.module[2].weight.grad[2], single[2].weight.grad)
        torch.testing.assert_close(stack.unstack(2), dict(single.state_dict()))
    recurrent = tdo.WorkerStack(lstm := nn.LSTM(2, 3), 2)([None, x])
    assert recurrent[0] is None and recurrent[1][0].equal(lstm(x)[0])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x, b: tdo.SPDO([x], b).step(), "needs a closure"),
        (lambda x, b: tdo.SPDO([x], b).step(lambda: None), "backward"),
        (lambda x, b: tdo.SPDO([x], b, lam=-1), "lam must be"),
        (lambda x, b: tdo.SPDO([x], b, mu=float("nan")), "mu must be"),
        (lambda x, b: tdo.SPDO([x], 0.1), "must be a backend"),
        (lambda x, b: tdo.SPDO([x], b, lamb=1), "lamb"),
        (lambda x, b: tdo.SPDO([x], b, gossip=3), "gossip must be"),
        (lambda x, b: tdo.SPDO([torch.zeros(3, requires_grad=True)], b), "leading dimension"),
        (lambda x, b: tdo.SPDO([{"params": [x], "lr": 0.1}], b), "would ignore"),
        (lambda x, b: tdo.SPDO([x], b, local_steps=5), "needs an inner solver"),
        (lambda x, b: tdo.SPDO([x], b, local_steps=5, inner=tdo.GradientDescent(0.1, 3)), "no step count"),
        (lambda x, b: tdo.SPDO([x], b).join().__enter__(), "local_steps"),
        (lambda x, b: tdo.SONATA([x], b, surrogate="linear", inner=tdo.GradientDescent()), "closed form"),
        (lambda x, b: tdo.Mudag([x], b), "mu"),
        (lambda x, b: tdo.VREXTRA([x], b), "num_samples"),
        (lambda x, b: tdo.DCatalyst(tdo.AcceleratedSPDO([x], b)), "accelerated already"),
        (lambda x, b: tdo.DCatalyst(torch.optim.SGD([x])), "torchdecopt method"),
        (lambda x, b: tdo.TorchSolver(torch.optim.LBFGS), "first-order"),
        (lambda x, b: torch.optim.lr_scheduler.StepLR(tdo.SPDO([x], b), 1), "chooses its own step size"),
        (lambda x, b: tdo.DistributedBackend(GRAPH), "not initialised"),
    ],
)
def test_mistakes_are_explained(action, message):
    with pytest.raises((ValueError, TypeError, RuntimeError, KeyError), match=message):
        action(torch.zeros(5, 2, requires_grad=True), tdo.InProcessBackend(GRAPH))


@pytest.mark.slow
def test_importing_the_library_stays_light():
    code = (
        "import sys, torchdecopt; print({'hydra', 'torchvision', 'sklearn', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
