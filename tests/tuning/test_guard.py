"""Self-tuning on losses that are not convex, and on closures that are not deterministic."""

import warnings

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdecopt as tdo
from torchdecopt.solvers.curvature import concavity

X, Y = (torch.tensor(a[:400]) for a in load_digits(return_X_y=True))
METHODS = {
    "accelerated": tdo.AcceleratedSPDO,
    "spdo": tdo.SPDO,
    "dcatalyst": lambda *args: tdo.DCatalyst(tdo.SONATA(*args)),
    "given lam": lambda *args: tdo.SONATA(*args, lam=1.0),
    "tracking": tdo.GradientTracking,
}


def train(layers, method, rounds, order=None, batches=False):
    order = torch.arange(400) if order is None else order
    x, y = (X[order].float() / 16).view(4, 100, 64), Y[order].view(4, 100)
    backend = tdo.InProcessBackend(tdo.Topology.ring(4))
    model = tdo.WorkerStack(nn.Sequential(*layers), backend)
    optimizer, losses = METHODS[method](model, backend), []

    def closure():
        loss = nn.functional.cross_entropy(model(x[:, part]).flatten(0, 1), y[:, part].flatten())
        (4 * loss).backward()
        return loss

    for number in range(rounds):
        part = slice(number % 2, None, 2) if batches else slice(None)
        losses.append(optimizer.step(closure).item())
    return losses


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("activation", "method", "order"),
    [
        (nn.ReLU, "accelerated", None),
        (nn.Tanh, "accelerated", Y.argsort()),
        (nn.Tanh, "spdo", None),
        (nn.ReLU, "dcatalyst", None),
    ],
)
def test_a_network_is_trained_and_not_thrown_away(activation, method, order):
    torch.manual_seed(0)
    losses = train([nn.Linear(64, 16), activation(), nn.Linear(16, 10)], method, 60, order)
    assert losses[-1] < 0.15 and max(losses[10:]) < losses[0]


def test_the_probe_finds_the_lowest_eigenvalue_only_where_it_is_negative():
    values = torch.tensor([[3.0, 1.0, -0.5], [3.0, 1.0, 0.0]], dtype=torch.float64)
    x, everyone = torch.ones_like(values), torch.ones(2, 1, dtype=torch.bool)
    found = concavity(lambda x, rows: values * x, x, values, values[:, :1], 2.2e-16, everyone)
    assert found.flatten().tolist() == pytest.approx([0.5, 0.0], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", "spdo", "dcatalyst"])
def test_a_failed_round_is_taken_back(method):
    """For one round a worker's gradient throws it up a cliff, where the others' are a hundred times theirs."""
    x, backend = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True), tdo.InProcessBackend(tdo.Topology.ring(4))
    weights, targets = torch.tensor([[1.0, 0.1], [2, 0.3], [0.5, 1], [1, 2]]), torch.arange(8.0).view(4, 2)
    optimizer, path = METHODS[method]([x], backend), []
    for number in range(150):
        shove = 1000.0 * (number == 10)
        optimizer.step(lambda shove=shove: setattr(x, "grad", weights * (x.detach() - targets) + shove))
        path.append(float((x.detach() - (weights * targets).double().sum(0) / weights.double().sum(0)).norm()))
    assert path[10] > 100 and path[13] < path[3] and path[-1] < 1e-4
    assert optimizer.correction.sum(0).abs().max() < 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_dropout_is_noticed(method):
    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="not deterministic.*local_steps"):
        train([nn.Dropout(0.05), nn.Linear(64, 10)], method, 1)


def test_a_new_minibatch_in_each_step_is_noticed_and_batch_norm_is_no_cause():
    with pytest.warns(UserWarning, match="not deterministic"):
        train([nn.Linear(64, 10)], "accelerated", 2, batches=True)
    with warnings.catch_warnings(action="error"):
        train([nn.Linear(64, 10), nn.BatchNorm1d(10)], "accelerated", 3)
