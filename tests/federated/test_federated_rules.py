"""Each method against a plain loop on the same batches, and against scikit-learn's optimum."""

import copy

import pytest
import torch
from federation import L2, METHODS, SIZES, clients, flat, linear, logistic, network, run
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import TensorDataset

import torchdecopt as tdo

PROXIMAL = [tdo.FedSONATA, tdo.FedSPDO, tdo.FedAcceleratedSPDO]
RATES = [0.2, 0.1, 0.05, 0.025]


def recorded(method, make=lambda model: {"lr": RATES[0]}, **options):
    """The final model of four rounds at a halving rate, and each round's batches by client."""
    model, data, rounds = network(), clients(), []

    def loss(model, batch):
        owner = next(k for k, client in enumerate(data) if (client.tensors[0] == batch[0][0]).all(1).any())
        rounds[-1].setdefault(owner, []).append(batch)
        return nn.functional.cross_entropy(model(batch[0]), batch[1])

    opt = method(model, data, loss, participation=0.5, batch_size=4, **make(model), **options)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
    for _ in RATES:
        rounds.append({})
        opt.step()
        scheduler.step()
        assert list(rounds[-1]) == opt.cohort and len(opt.cohort) == 3
    return model, rounds


def vector(model):
    return parameters_to_vector(model.parameters()).detach()


def assign(tensors, values):
    for tensor, part in zip(tensors, values.split([t.numel() for t in tensors]), strict=True):
        tensor.data.copy_(part.view_as(tensor))


def local_run(model, start, batches, lr, extra, optimizer=torch.optim.SGD):
    """A fresh copy after its steps on the gradient plus ``extra(y)``, and the loss's mean gradient."""
    local, gradients = copy.deepcopy(model), []
    assign(params := list(local.parameters()), start)
    inner = optimizer(params, lr=lr)
    for x, y in batches:
        inner.zero_grad()
        nn.functional.cross_entropy(local(x), y).backward()
        gradients.append(parameters_to_vector(p.grad for p in params))
        assign([p.grad for p in params], gradients[-1] + extra(vector(local)))
        inner.step()
    return local, sum(gradients) / len(gradients)


def mean(values):
    return sum(SIZES[k] * value for k, value in values.items()) / sum(SIZES[k] for k in values)


def finish_round(model, x, trained):
    assign(list(model.parameters()), x)
    for name, buffer in model.named_buffers():
        value = mean({k: local.get_buffer(name).double() for k, local in trained.items()})
        buffer.copy_(value if buffer.is_floating_point() else value.round())


def assert_same(model, expected):
    torch.testing.assert_close(list(model.parameters()), list(expected.parameters()), rtol=0, atol=1e-11)
    torch.testing.assert_close(model[1].running_var, expected[1].running_var, rtol=0, atol=1e-11)
    assert abs(model[1].num_batches_tracked - expected[1].num_batches_tracked) <= 1  # halves round either way


def with_momentum(params, lr):
    return torch.optim.SGD(params, lr=lr, momentum=0.5, weight_decay=0.01)


@pytest.mark.parametrize("work", [{"local_epochs": 2}, {"local_steps": 3}])
@pytest.mark.parametrize("name", ["FedAvg", "FedProx", "FedAdam", "FedAvgM", "momentum"])
def test_the_stateless_methods_follow_a_plain_loop(name, work):
    arguments = {
        "FedAvg": [tdo.FedAvg],
        "FedProx": [tdo.FedProx, lambda m: {"lr": 0.2, "mu": 0.7}],
        "FedAdam": [tdo.FedAdam],
        "FedAvgM": [tdo.FedAvg, lambda m: {"lr": 0.2, "server_optimizer": torch.optim.SGD(m.parameters(), 1, 0.9)}],
        "momentum": [tdo.FedAvg, lambda m: {"inner": with_momentum(m.parameters(), 0.2)}],
    }
    model, rounds = recorded(*arguments[name], **work)
    expected, first, second = network(), 0, 0
    mu, inner = 0.7 * (name == "FedProx"), with_momentum if name == "momentum" else torch.optim.SGD
    for r, (lr, cohort) in enumerate(zip(RATES, rounds, strict=True), 1):
        x = vector(expected)
        trained = {k: local_run(expected, x, b, lr, lambda y, x=x: mu * (y - x), inner)[0] for k, b in cohort.items()}
        move = mean({k: vector(local) for k, local in trained.items()}) - x
        if name == "FedAvgM":
            move = first = 0.9 * first + move
        if name == "FedAdam":
            first, second = 0.9 * first + 0.1 * move, 0.99 * second + 0.01 * move**2
            move = 0.01 * first / (1 - 0.9**r) / ((second / (1 - 0.99**r)).sqrt() + 1e-3)
        finish_round(expected, x + move, trained)
        for k, batches in cohort.items():
            samples = torch.cat([batch[0] for batch in batches])
            if "local_steps" in work:
                assert len(batches) == 3
            else:
                assert samples.unique(dim=0, return_counts=True)[1].tolist() == [2] * SIZES[k]
    assert_same(model, expected)


@pytest.mark.parametrize("inner", [None, with_momentum])
def test_scaffold_follows_a_plain_loop(inner):
    model, rounds = recorded(tdo.SCAFFOLD, lambda m: {"inner": inner(m.parameters(), 0.2)} if inner else {"lr": 0.2})
    expected, variates = network(), dict.fromkeys(range(len(SIZES)), 0)
    for lr, cohort in zip(RATES, rounds, strict=True):
        x, c, trained = vector(expected), mean(variates), {}
        for k, batches in cohort.items():
            h = c - variates[k]
            trained[k], gradient = local_run(expected, x, batches, lr, lambda y, h=h: h, inner or torch.optim.SGD)
            variates[k] = gradient if inner else -h - (vector(trained[k]) - x) / (len(batches) * lr)
        finish_round(expected, mean({k: vector(local) for k, local in trained.items()}), trained)
    assert_same(model, expected)


@pytest.mark.parametrize("lam", [None, 4.0])
@pytest.mark.parametrize("method", PROXIMAL)
def test_the_proximal_methods_follow_a_plain_loop(method, lam):
    mu = 0.0 if method is tdo.FedSONATA else 0.3
    model, rounds = recorded(method, local_steps=3, lam=lam, tracker_gain=0.5, **({"mu": mu} if mu else {}))
    expected, variates, q = network(), dict.fromkeys(range(len(SIZES)), 0), 0
    v = vector(expected)
    for lr, cohort in zip(RATES, rounds, strict=True):
        x, c, trained, slopes = vector(expected), mean(variates), {}, {}
        weight, a = lam or 1 / (3 * lr), (1 + (1 + 4 * q) ** 0.5) / 2
        centre = (q * x + a * v) / (q + a) if method is tdo.FedAcceleratedSPDO else x
        for k, batches in cohort.items():
            h = c - variates[k]
            trained[k], g = local_run(expected, centre, batches, lr, lambda y, h=h, w=weight, z=centre: h + w * (y - z))
            slopes[k], variates[k] = g + h, (variates[k] + g) / 2
        t, weight = mean({k: vector(local) for k, local in trained.items()}), max(weight, 1 / (3 * lr))
        v = (v + a / weight * (mu * t - mean(slopes))) / (1 + mu * a / weight)
        q = min((q + a) / (1 + mu * a / weight), 2)
        spdo = (mu * t + weight * x - mean(slopes)) / (mu + weight)
        finish_round(expected, spdo if method is tdo.FedSPDO else t, trained)
    assert_same(model, expected)


def test_fedavg_agrees_with_flowers_aggregation():
    app = pytest.importorskip("flwr.app")
    from flwr.serverapp.strategy.strategy_utils import aggregate_arrayrecords

    model, rounds = recorded(tdo.FedAvg, local_steps=3)
    expected = network()
    for lr, cohort in zip(RATES, rounds, strict=True):
        replies = []
        for k, batches in cohort.items():
            state = local_run(expected, vector(expected), batches, lr, lambda y: 0)[0].state_dict()
            del state["1.num_batches_tracked"]
            replies.append(app.RecordDict({"a": app.ArrayRecord(state), "m": app.MetricRecord({"n": SIZES[k]})}))
        expected.load_state_dict(aggregate_arrayrecords(replies, "n").to_torch_state_dict(), strict=False)
    expected[1].num_batches_tracked.fill_(12)
    assert_same(model, expected)


def optimum(weight=SIZES):
    x, y = (torch.cat(parts) for parts in zip(*(client.tensors for client in clients()), strict=True))
    shares = (torch.tensor(weight).double() / torch.tensor(SIZES) / sum(weight)).repeat_interleave(torch.tensor(SIZES))
    solver = LogisticRegression(C=1 / L2, fit_intercept=False, tol=1e-14, solver="newton-cholesky")
    return torch.from_numpy(solver.fit(x, y, sample_weight=shares).coef_[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": 1.0, "inner": tdo.BarzilaiBorwein(), "batch_size": 12, "weight": [1, 2, 1, 3, 1, 1]},
        {"lr": 0.3, "local_steps": 3},
    ],
    ids=["self-tuned", "weighted", "steps"],
)
@pytest.mark.parametrize("method", PROXIMAL)
def test_the_proximal_methods_reach_the_optimum_under_sampling(method, options):
    opt = method(model := linear(), clients(), logistic, clients_per_round=2, **options)
    best = optimum(options.get("weight", SIZES))
    while (flat(model) - best).norm() > 1e-7:
        assert opt.rounds < 300
        opt.step()


@pytest.mark.slow
def test_scaffold_reaches_the_optimum_and_fedavg_does_not():
    errors = []
    for method in (tdo.SCAFFOLD, tdo.FedAvg):
        run(method(model := linear(), clients(), logistic, clients_per_round=2, lr=0.3, local_steps=3), 100)
        errors.append((flat(model) - optimum()).norm())
    assert errors[0] < 1e-6 and errors[1] > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("method", PROXIMAL)
def test_self_tuning_copes_with_one_client_that_is_far_steeper(method):
    curvatures = [0.01] * 5 + [30.0]
    data = [torch.tensor([[curvature, k]]).double() for k, curvature in enumerate(curvatures)]
    model, best = linear(), sum(k * c for k, c in enumerate(curvatures)) / sum(curvatures)
    opt = method(model, data, lambda m, b: b[0, 0] * (m.weight - b[0, 1]).square().sum(), clients_per_round=2)
    while (flat(model) - best).abs().max() > 1e-6:
        assert opt.rounds < 1000
        opt.step()


@pytest.mark.parametrize("method", METHODS)
def test_a_network_learns(method):
    inputs = torch.cat([client.tensors[0] for client in clients()])
    inputs = inputs[torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))]
    data, model = [TensorDataset(x, (x[:, 0] > x[:, 1]).long()) for x in inputs.split(SIZES)], network(dropout=0.1)

    def loss():
        return sum(len(d) * nn.functional.cross_entropy(model.eval()(d[:][0]), d[:][1]) for d in data).item()

    before = loss()
    run(method(model, data, lr=0.1, participation=0.5, batch_size=8), 20)
    assert loss() < 0.85 * before and not model.training and model[1].num_batches_tracked > 0
