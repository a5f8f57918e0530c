"""The one changed line."""

import copy
import io
import pickle
import threading
import warnings

import pytest
import torch
from bowls import mostly_slow
from ranks import spawn, threads
from sklearn.datasets import load_digits
from torch import nn, optim
from torch.utils._python_dispatch import TorchDispatchMode

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.partitions import dirichlet

X, Y = map(torch.tensor, load_digits(return_X_y=True))
X = X.float() / 16
OPTIMIZERS = {
    "sgd": lambda p: optim.SGD(p, 0.1, momentum=0.9, nesterov=True),
    "adamw": lambda p: optim.AdamW(p, 0.01),
    "amsgrad": lambda p: optim.Adam(p, 0.01, amsgrad=True, weight_decay=1e-4),
    "nadam": lambda p: optim.NAdam(p, 0.01),
    "radam": lambda p: optim.RAdam(p, 0.1),
    "adamax": lambda p: optim.Adamax(p, 0.02),
    "rmsprop": lambda p: optim.RMSprop(p, 0.003, centered=True),
    "adafactor": lambda p: optim.Adafactor(p, 0.1),
    **({"muon": lambda p: optim.Muon(p, 0.03)} if hasattr(optim, "Muon") else {}),
}
SHARED = {
    "adamw": "exp_avg_sq",
    "amsgrad": "max_exp_avg_sq",
    "adamax": "exp_inf",
    "rmsprop": "square_avg",
    "adafactor": "row_var",
}


def network(norm=False):
    model = nn.Sequential(nn.Linear(64, 32, bias=False), nn.ReLU(), nn.Linear(32, 10, bias=False))
    generator = torch.Generator().manual_seed(0)
    for p in model.parameters():
        p.data.normal_(0, 0.15, generator=generator)
    return model.insert(1, nn.BatchNorm1d(32)) if norm else model


def train(model, optimizer, workers, n, steps, scheduler=None, after=lambda: None):
    """On unlike shards; ``workers`` is one number, or a list for a stack."""
    shards = torch.stack([torch.from_numpy(shard) for shard in dirichlet(Y, n, 0.1)])
    for step in steps:
        rows = shards[:, torch.randint(shards.shape[1], (16,), generator=torch.Generator().manual_seed(step))][workers]
        optimizer.zero_grad()
        outputs = model(X[rows].to(next(model.parameters()).dtype)).flatten(0, -2)
        (nn.functional.cross_entropy(outputs, Y[rows].flatten(), reduction="sum") / 16).backward()
        optimizer.step()
        scheduler and scheduler.step()
        after()


def simulation(name="adamw", graph=None, norm=False, **options):
    backend = tdo.InProcessBackend(graph or Topology.one_peer(4))
    stack = tdo.WorkerStack(network(norm), backend, vectorize=True)
    return stack, tdo.decentralize(stack, OPTIMIZERS[name](stack.parameters()), backend, **options)


def run(stack, optimizer, steps, **more):
    train(stack, optimizer, optimizer.backend.workers, optimizer.backend.topology.n, steps, **more)
    return stack


def accuracy(state, norm=False):
    (model := network(norm)).load_state_dict(state)
    return float((model.eval()(X).argmax(1) == Y).float().mean())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_without_a_launcher_it_is_exactly_the_plain_optimizer(name, dtype):
    results = []
    for options in (None, {}, {"local_steps": 20, "overlap": True, "method": tdo.SPDO}):
        model = network().to(dtype)
        optimizer = own = OPTIMIZERS[name](model.parameters())
        optimizer = own if options is None else tdo.decentralize(model, own, **options)
        train(model, optimizer, 0, 1, range(6), optim.lr_scheduler.StepLR(optimizer, 2, 0.5))
        results.append((dict(model.state_dict()), own.state_dict()["state"]))
    assert optimizer.bytes_sent == optimizer.consensus_error() == 0
    torch.testing.assert_close(results[1:], [results[0]] * 2, rtol=0, atol=0)


@pytest.mark.parametrize("name", mostly_slow(OPTIMIZERS))
def test_each_optimizer_learns_on_unlike_shards_with_a_tenth_of_the_bytes_and_shares_its_moments(name):
    def rank_main(rank, connect):
        model = network()
        own = OPTIMIZERS[name](model.parameters())
        optimizer = tdo.decentralize(model, own, connect(Topology.one_peer(4)))
        train(model, optimizer, rank, 4, range(120), optim.lr_scheduler.LinearLR(own, 1, 0, 120))
        moment = own.state[model[2].weight].get(SHARED.get(name), torch.ones(1))
        return accuracy(model.state_dict()), optimizer.bytes_sent, moment.flatten(), optimizer.consensus_error()

    accuracies, sent, moments, errors = zip(*threads(4, rank_main), strict=True)
    assert min(accuracies) > 0.88 and errors[0] < 0.01
    assert sent[0] < 0.1 * 120 * 1.5 * 4 * 74 * 32 * 1.05  # on so small a model, the probe and the polls add a little
    moments = torch.stack(moments)
    assert (moments.amax(0) / moments.amin(0)).nanmedian() < 3  # unshared, it is above 10


def all_reduce(name, steps):
    model = network()
    optimizer = OPTIMIZERS[name](model.parameters())
    optimizer.register_step_pre_hook(lambda *_: [p.grad.div_(8) for p in model.parameters()] and None)
    train(model, optimizer, list(range(8)), 8, range(steps), optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps))
    return model


def loss(state):
    (model := network()).load_state_dict(state)
    return nn.functional.cross_entropy(model(X), Y).item()


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("name", ["sgd", "adamw"])
def test_the_defaults_keep_up_with_all_reduce_at_its_own_learning_rate(name, overlap):
    stack, optimizer = simulation(name, Topology.one_peer(8), overlap=overlap)
    run(stack, optimizer, range(200), scheduler=optim.lr_scheduler.LinearLR(optimizer, 1, 0, 200))
    assert loss(stack.unstack()) < (1.4 if overlap else 1.25) * loss(all_reduce(name, 200).state_dict())


def test_rare_rounds_of_sgd_take_shorter_steps_and_go_as_far_as_ddp():
    stack = tdo.WorkerStack(nn.Linear(1, 1, bias=False), backend := tdo.InProcessBackend(Topology.one_peer(4)))
    optimizer, places = tdo.decentralize(stack, optim.SGD(stack.parameters(), 0.1), backend, local_steps=20), []
    for _ in range(400):
        stack.module.weight.grad = torch.ones(4, 1, 1)
        optimizer.step()
        places.append(stack.module.weight.mean().item())
    assert optimizer.tuning["lr_factor"] == 0.5 and optimizer.param_groups[0]["lr"] == 0.1
    assert places[-21] - places[-1] == pytest.approx(20 * 0.1, rel=0.06)


def test_workers_with_the_same_gradients_step_as_one_would():
    (stack, optimizer), model = simulation(graph=Topology.one_peer(6)), network()
    train(stack, optimizer, [0] * 6, 6, range(30))
    train(model, OPTIMIZERS["adamw"](model.parameters()), 0, 6, range(30))
    assert optimizer.tuning["lr_factor"] == 1
    torch.testing.assert_close(stack.unstack(3), dict(model.state_dict()), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("graph", [Topology.one_peer(4), Topology.one_peer(9), Topology.ring(4)], ids=repr)
def test_pure_noise_lengthens_adams_steps_by_the_root_of_the_workers_and_leaves_its_decay(graph):
    stack, optimizer = simulation(graph=graph)
    torch.manual_seed(0)
    unused = stack.module[0].weight[:, 0]
    before = unused.detach().clone()
    for _ in range(150):
        for p in stack.parameters():
            p.grad = torch.randn_like(p)
        stack.module[0].weight.grad[:, 0] = 0
        optimizer.step()
    assert optimizer.tuning["lr_factor"] == pytest.approx(graph.n**0.5, rel=0.15)
    assert optimizer.param_groups[0]["lr"] == 0.01
    torch.testing.assert_close(unused.mean(0), before.mean(0) * (1 - 1e-4) ** 150, rtol=0, atol=1e-5)


VARIANTS = {
    "default": {},
    "overlap": {"overlap": True},
    "exact": {"codec": None, "overlap": True},
    "ring": {"graph": Topology.ring(4), "overlap": True},
    "odd": {"graph": Topology.one_peer(5), "local_steps": 2},
    "adafactor": {"name": "adafactor"},
    "rare": {"local_steps": 8},
    "rare-overlap": {"local_steps": 3, "method": tdo.SPDO, "overlap": True},
    "accelerated": {"local_steps": 3, "method": tdo.AcceleratedSPDO, "overlap": True, "outer_momentum": 0.2},
    "sonata": {"local_steps": 3, "method": tdo.SONATA, "graph": Topology.ring(4)},
    "catalyst": {"local_steps": 3, "method": tdo.DCatalyst, "overlap": True, "inner_rounds": 2},
}


@pytest.mark.parametrize("variant", mostly_slow(VARIANTS, "overlap"))
def test_it_learns_saves_without_a_trace_and_resumes_bit_for_bit(variant):
    options, saved = {"norm": True, **VARIANTS[variant]}, []
    stack, optimizer = simulation(**options)

    def save():
        with torch.inference_mode():
            torch.save(optimizer.state_dict(), file := io.BytesIO())
        saved.append(file.getvalue())

    expected = run(stack, optimizer, range(14), after=save).state_dict()
    torch.testing.assert_close(run(*simulation(**options), range(14)).state_dict(), expected, rtol=0, atol=0)
    for step in (1, 3, 8, 9):
        again, resumed = simulation(**options)
        resumed.load_state_dict(torch.load(io.BytesIO(saved[step - 1]), weights_only=True))
        twins = [(again, resumed), copy.deepcopy((again, resumed)), pickle.loads(pickle.dumps((again, resumed)))]
        for twin in twins[: 3 if step == 9 else 1]:
            torch.testing.assert_close(run(*twin, range(step, 14)).state_dict(), expected, rtol=0, atol=0)
    run(stack, optimizer, range(14, 150))
    with optimizer.mean_model():
        assert accuracy(stack.unstack(), norm=True) > 0.85


@pytest.mark.parametrize("variant", mostly_slow(VARIANTS, "overlap"))
def test_weights_that_are_loaded_stand_and_frozen_ones_stay(variant):
    stack, optimizer = simulation(**VARIANTS[variant])
    first, last = stack.module[0].weight, stack.module[2].weight
    frozen = run(stack, optimizer, range(9)).module[0].weight.requires_grad_(False).clone()
    run(stack, optimizer, range(9, 20))
    assert first.equal(frozen)
    first.requires_grad_(), last.data.fill_(3)
    run(stack, optimizer, range(20, 30))
    assert not first.equal(frozen) and (last.mean(0) - 3).abs().median() < 1


@pytest.mark.parametrize("on_ours", [False, True])
@pytest.mark.parametrize("variant", ["default", "adafactor", "catalyst"])
def test_a_scheduler_on_either_optimizer_works(variant, on_ours):
    options = dict(VARIANTS[variant])
    backend = tdo.InProcessBackend(Topology.one_peer(4))
    stack = tdo.WorkerStack(network(), backend)
    own = OPTIMIZERS[options.pop("name", "adamw")](stack.parameters())
    optimizer = tdo.decentralize(stack, own, backend, **options)
    own.load_state_dict(own.state_dict())  # which gives it new groups
    with warnings.catch_warnings(action="error"):
        run(stack, optimizer, range(3), scheduler=optim.lr_scheduler.StepLR(optimizer if on_ours else own, 3, 0))
    mean = stack.module[2].weight.detach().mean(0)
    assert optimizer.param_groups is own.param_groups and not mean.allclose(network()[2].weight)
    torch.testing.assert_close(run(stack, optimizer, range(9)).module[2].weight.detach().mean(0), mean)


def test_overlap_does_not_wait_for_a_message_until_the_next_step():
    stepped = threading.Barrier(2, timeout=10)

    def rank_main(rank, connect):
        model, backend = network(), connect(Topology.one_peer(2))
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), backend, overlap=True)
        train(model, optimizer, rank, 2, range(1))
        optimizer.state_dict()
        gate, transfer = threading.Event(), backend.transfer
        backend.transfer = lambda *args: gate.wait(10) and transfer(*args)
        train(model, optimizer, rank, 2, range(1, 2))
        stepped.wait()  # both have returned from step(), and neither's message has left
        gate.set()
        train(model, optimizer, rank, 2, range(2, 100))
        return accuracy(model.state_dict())

    assert min(threads(2, rank_main)) > 0.6


@pytest.mark.parametrize("variant", mostly_slow(["default", "overlap", "exact", "rare-overlap"]))
def test_join_keeps_the_others_learning(variant):
    def rank_main(rank, connect):
        model = network()
        optimizer = tdo.decentralize(
            model, OPTIMIZERS["adamw"](model.parameters()), connect(Topology.one_peer(3)), **VARIANTS[variant]
        )
        with optimizer.join():
            train(model, optimizer, 0, 1, range((0, 100, 7)[rank]))
        return accuracy(model.state_dict())

    assert min(threads(3, rank_main)) > 0.8


def over_gloo(rank):
    results = {}
    for variant in ("default", "overlap", "rare-overlap"):
        model = network(norm=True)
        model.register_parameter("outside", nn.Parameter(torch.tensor(float(rank)), requires_grad=False))
        trained = [p for p in model.parameters() if p.requires_grad]
        optimizer = tdo.decentralize(model, OPTIMIZERS["adamw"](trained), **VARIANTS[variant])
        with optimizer.join():
            train(model, optimizer, rank, 3, range(100 + 2 * rank))
        error, own = optimizer.consensus_error(), torch.cat([p.detach().flatten() for p in trained])
        with optimizer.mean_model():
            state = {name: value.clone() for name, value in model.state_dict().items()}
        results[variant] = state.pop("outside").item(), accuracy(state, norm=True), error, own
    return results


@pytest.mark.slow
def test_the_one_line_over_gloo():
    results = spawn(3, over_gloo)
    for variant in results[0]:
        outside, accuracies, errors, own = zip(*(result[variant] for result in results), strict=True)
        assert outside == (0, 0, 0) and min(accuracies) > 0.9
        assert errors == pytest.approx([float(torch.stack(own).var(0, correction=0).sum())] * 3, rel=1e-3)


def test_low_precision_weights_get_master_copies_and_a_grad_scaler_works():
    backend = tdo.InProcessBackend(Topology.one_peer(2))
    stack = tdo.WorkerStack(nn.Linear(1, 1, bias=False), backend).bfloat16()
    nn.init.constant_(weight := stack.module.weight, 100)
    optimizer = tdo.decentralize(stack, optim.SGD(stack.parameters(), 0.01), backend)
    for _ in range(100):
        weight.grad = torch.ones_like(weight)
        optimizer.step()
    assert (weight == 99).all()  # each step is a fiftieth of bfloat16's spacing
    (stack, optimizer), scaler = simulation("sgd"), torch.amp.GradScaler("cpu")
    start = stack.module[2].weight.detach().clone()
    for factor in (torch.inf, 1):
        optimizer.zero_grad()
        scaler.scale(factor * stack.module[2].weight.sum()).backward()
        scaler.step(optimizer), scaler.update()
    torch.testing.assert_close(stack.module[2].weight.detach(), start - 0.19)
    assert optimizer.rounds == 2


def test_a_nan_is_named_before_it_is_sent():
    stack, optimizer = simulation("sgd")
    run(stack, optimizer, range(2)).module[0].weight.grad[2, 0, 0] = torch.nan
    with pytest.raises(tdo.NonFiniteError, match="worker 2 has a NaN or Inf in round 3"):
        optimizer.step()
    assert stack.module[0].weight.isnan().sum() == 1


def test_a_frozen_base_is_not_copied_into_the_state():
    model = nn.Sequential(nn.Linear(100, 100).requires_grad_(False), nn.Linear(100, 1))
    optimizer = tdo.decentralize(model, optim.AdamW(model.parameters()))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    assert file.tell() < 10_000
    optimizer.load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize("options", [{}, {"local_steps": 8}, {"codec": tdo.Quantize(2)}, {"codec": tdo.Quantize(11)}])
def test_a_model_that_is_coded_in_many_chunks_gets_the_same_bits(options, monkeypatch):
    whole = run(*simulation(**options), range(17))
    monkeypatch.setattr("torchdecopt.network.compression.codec._CHUNK", 12)
    assert all(map(torch.equal, run(*simulation(**options), range(17)).parameters(), whole.parameters()))


def test_the_starting_point_is_not_kept_once_each_peer_has_its_copy():
    stack, optimizer = simulation("sgd")
    sizes = []
    for step in range(4):
        run(stack, optimizer, [step])
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        sizes.append(file.tell())
    assert max(sizes) < 1.05 * min(sizes)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"codec": tdo.Quantize()}, 200),
        ({"codec": tdo.Quantize(), "overlap": True}, 200),
        ({"local_steps": 20}, 30),
        ({"bits": 400}, 300),
    ],
)
def test_a_steps_operations_do_not_grow_with_the_number_of_tensors(without_kernels, options, most):
    counts = []
    for layers in (2, 40):
        backend = tdo.InProcessBackend(Topology.one_peer(2))
        stack = tdo.WorkerStack(nn.Sequential(*(nn.BatchNorm1d(2) for _ in range(layers))), backend)
        own = optim.SGD(stack.parameters(), 0.1, momentum=0.9, foreach=True)
        optimizer = tdo.decentralize(stack, own, backend, **options)
        for p in stack.parameters():
            p.grad = torch.randn_like(p)
        for _ in range(6):  # more than the modulo code keeps dithers for, or the second model would reuse the first's
            with Operations() as operations:
                optimizer.step()
        counts.append(operations.count)
    assert abs(counts[1] - counts[0]) <= 2  # a field of the message may need padding
    assert max(counts) < most


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m, o, b: tdo.decentralize(m, optim.SGD, b), "has been built"),
        (lambda m, o, b: tdo.decentralize(m.parameters(), o, b), "takes a module"),
        (lambda m, o, b: tdo.decentralize(network(), o, b), "none of the model's parameters"),
        (lambda m, o, b: tdo.decentralize(m, tdo.decentralize(m, o, b), b), "decentralized already"),
        (lambda m, o, b: tdo.decentralize(m, optim.LBFGS(m.parameters()), b), "first-order"),
        (lambda m, o, b: tdo.decentralize(m, o, b, method=tdo.PUDA), "one of the classes"),
        (lambda m, o, b: tdo.decentralize(m, o, b, codec=4), "must be a Quantize"),
        (lambda m, o, b: tdo.decentralize(m, o, b, share_moments=True), "no second moments"),
        (lambda m, o, b: tdo.decentralize(m, o, b, rescale=True), "does not normalise"),
        (lambda m, o, b: tdo.decentralize(m, o, overlapp=True), "overlapp"),
        (lambda m, o, b: tdo.decentralize(m, o, b, local_steps=9, gossip=tdo.PlainGossip(3)), "multiple of its 2"),
        (lambda m, o, b: tdo.decentralize(m, o, b, gossip=tdo.ChebyshevGossip(2)), "fixed symmetric graph"),
        (lambda m, o, b: tdo.decentralize(m, o, b, local_steps=9, outer_momentum=1), "below 1"),
        (lambda m, o, b: tdo.SPDO(m, b), "SPDO with a closure needs a fixed graph"),
        (lambda m, o, b: tdo.PUDA(m, b), "PUDA needs a fixed graph"),
        (lambda m, o, b: tdo.Mudag(m, b, mu=1), "Mudag needs a fixed graph"),
        (lambda m, o, b: tdo.PushSumSONATA(m, b, codec=tdo.Quantize(2)), "3 or more"),
        (lambda m, o, b: tdo.PushSumSONATA(m, b, overlap=True), "overlap is for the local_steps style"),
        (lambda m, o, b: tdo.SPDO(m, tdo.InProcessBackend(Topology.ring(4)), tracker_gain=1), "local_steps style"),
    ],
)
def test_mistakes_are_explained(action, message):
    backend = tdo.InProcessBackend(Topology.one_peer(4))
    stack = tdo.WorkerStack(network(), backend)
    with pytest.raises((ValueError, TypeError), match=message):
        action(stack, optim.SGD(stack.parameters(), 0.1), backend)
