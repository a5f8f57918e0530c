"""Counters, the clients' store, resuming, datasets, and what happens on bad input."""

import pickle
import random

import numpy as np
import pytest
import torch
from federation import METHODS, SIZES, clients, counters, flat, linear, logistic, network, run
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

import torchdecopt as tdo

STEPS = {"lr": 0.1, "participation": 0.5, "batch_size": 4}


@pytest.mark.parametrize("memory", [None, 600])
@pytest.mark.parametrize(("method", "options"), [*((m, STEPS) for m in METHODS), (METHODS[-1], {"participation": 0.5})])
def test_a_run_resumes_exactly(method, options, memory, tmp_path):
    def build(seed, memory):
        opt = method(model := network(seed, dropout=0.2), clients(), state_memory=memory, **options)
        extras = {"scheduler": torch.optim.lr_scheduler.StepLR(opt, 2, 0.5)} if "lr" in options else {}
        return model, opt, extras, tdo.Checkpointer(tmp_path, opt, **extras)

    def train(opt, extras):
        for _ in range(3):
            opt.step()
            for scheduler in extras.values():
                scheduler.step()

    model, opt, extras, checkpoints = build(0, memory)
    train(opt, extras)
    checkpoints.save(note=7)
    state, then = opt.state_dict(), flat(model)
    train(opt, extras)
    again, resumed, extras, checkpoints = build(1, 0)
    assert checkpoints.load() == {"note": 7}
    train(resumed, extras)
    assert flat(again).equal(flat(model)) and counters(resumed) == counters(opt)
    resumed.load_state_dict(state)  # which later rounds have not changed
    assert flat(again).equal(then)
    resumed.step()
    expected = flat(again)
    checkpoints.load()
    resumed.step()
    assert flat(again).equal(expected)


def test_a_state_of_another_run_is_refused(tmp_path):
    run(opt := tdo.SCAFFOLD(network(), clients(), **STEPS), 1)
    tdo.Checkpointer(tmp_path, opt).save()
    for other, cause in [
        (tdo.FedAvg(network(), clients(), **STEPS), "the method"),
        (tdo.SCAFFOLD(network(), clients()[1:], **STEPS), "number of clients"),
        (tdo.SCAFFOLD(network(), clients()[::-1], **STEPS), "names and weights"),
        (tdo.SCAFFOLD(linear(), clients(), **STEPS), "tensors"),
    ]:
        with pytest.raises(tdo.CheckpointError, match=cause):
            tdo.Checkpointer(tmp_path, other).load()
    with pytest.raises(tdo.CheckpointError, match="not the state_dict"):
        opt.load_state_dict(network().state_dict())


@pytest.mark.parametrize(("method", "vectors"), [(tdo.FedAvg, 1), (tdo.SCAFFOLD, 2)])
def test_the_cost_follows_the_cohort(method, vectors):
    class Many:
        def __len__(self):
            return 10_000

        def __getitem__(self, k):
            looked_up.append(k)
            return data[k % len(data)]

    looked_up, data = [], clients()
    opt = method(linear(), Many(), logistic, lr=0.1, clients_per_round=3, local_steps=2, weight=[1] * 10_000)
    sampled = [name for _ in range(4) for name in (opt.step(), opt.cohort)[1]]
    assert looked_up == sampled and len(set(sampled)) == 12
    assert set(opt.state_dict()["workers"]["0"]["clients"]) == (set(sampled) if vectors == 2 else set())
    assert counters(opt)[:5] == (4, 8, 12 * vectors * 24, 12 * vectors * 24, 24)
    assert opt.bytes_sent == 2 * opt.bytes_up / 10_000 and opt.grad_evals == 24 / 10_000


def test_state_beyond_the_memory_limit_goes_to_disk(tmp_path):
    (tmp_path / "file").touch()
    opt = tdo.SCAFFOLD(linear(), clients(), logistic, lr=0.1, state_memory=6 * 24, state_dir=tmp_path / "file" / "x")
    opt.step()
    with pytest.raises(OSError, match="choose another state_dir"):
        opt.step()
    (tmp_path / "file").unlink()
    run(opt, 3)
    run(twin := tdo.SCAFFOLD(linear(), clients(), logistic, lr=0.1), 4)
    torch.testing.assert_close(opt.state_dict()["workers"], twin.state_dict()["workers"], rtol=0, atol=0)


@pytest.mark.parametrize(("method", "options"), [(tdo.SCAFFOLD, {"lr": 0.1}), (tdo.FedAcceleratedSPDO, {})])
def test_a_nan_names_the_client_and_loses_nothing(method, options):
    data = dict(zip("abcdef", clients(), strict=True))
    opt, twin = (method(model, data, **options) for model in (network(), network()))
    opt.step()
    x = data["d"].tensors[0]
    kept, x[0, 0] = x[0, 0].item(), torch.nan
    with pytest.raises(tdo.NonFiniteError, match=r"client 'd' .* round 2") as caught:
        opt.step()
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.client, error.worker, error.round) == ("d", 3, 2)
    x[0, 0] = kept
    opt.step()
    run(twin, 2)
    assert flat(opt.shared_model.module).equal(flat(twin.shared_model.module)) and counters(opt) == counters(twin)


class Lazy(Dataset):
    """Dicts, with a transform that draws from every global generator."""

    def __init__(self, data, noise):
        self.data, self.noise = data, noise

    def __len__(self):
        return len(self.data)

    def __getitem__(self, k):
        x, y = self.data[k]
        return {"x": x + self.noise * (random.random() + np.random.rand() + torch.rand(())), "y": y}


def test_any_dataset_gives_the_same_batches_and_transforms_follow_the_seed():
    def final(data, loss=lambda model, batch: logistic(model, [batch["x"], batch["y"]]), **options):
        opt = tdo.FedAvg(model := linear(), data, loss, **STEPS, **options)
        before = torch.get_rng_state(), random.getstate()
        run(opt, 2)
        assert torch.get_rng_state().equal(before[0]) and random.getstate() == before[1]
        return flat(model)

    whole = TensorDataset(*(torch.cat(parts).flip(0) for parts in zip(*(c.tensors for c in clients()), strict=True)))
    subsets = [Subset(Subset(whole, range(len(whole))[::-1]), rows) for rows in torch.arange(len(whole)).split(SIZES)]
    expected = final(clients(), logistic)
    assert final(subsets, logistic).equal(expected) and final([Lazy(d, 0) for d in subsets]).equal(expected)
    assert final(subsets, lambda model, batch: logistic(model, map_stack(batch)), collate_fn=list).equal(expected)
    noisy = [Lazy(d, 0.1) for d in clients()]
    assert final(noisy).equal(final(noisy)) and not final(noisy).equal(final(noisy, seed=1))


def map_stack(samples):
    return [torch.stack(part) for part in zip(*samples, strict=True)]


class Odd(nn.Module):
    """Sparse, complex, frozen, unused and half-precision parameters, a mask of -inf, and a buffer that is replaced."""

    def __init__(self):
        super().__init__()
        self.table, self.z = nn.Embedding(2, 1, sparse=True), nn.Parameter(torch.tensor([1 + 1j]))
        self.frozen, self.unused = nn.Parameter(torch.ones(1), requires_grad=False), nn.Parameter(torch.ones(1))
        self.small = nn.Parameter(torch.ones(1, dtype=torch.bfloat16))
        nn.init.ones_(self.table.weight)
        for name, value in {"mask": [0, -torch.inf], "flag": True, "seen": 0.0}.items():
            self.register_buffer(name, torch.tensor(value))

    def forward(self, labels):
        self.seen = self.seen + 1
        return (self.table(labels).square().mean() + self.z.abs().square() + self.small.square()) * self.frozen


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_unusual_parameters_and_buffers(method, tmp_path):
    options = {"server_lr": 0.05} if method is tdo.FedAdam else {}
    opt = method(model := Odd(), clients(), lambda m, batch: m(batch[1]), lr=0.1, local_steps=2, **options)
    run(opt, 20)
    assert max(model.z.abs(), model.small.abs(), model.table.weight.abs().max()) < 0.3
    assert model.frozen == model.unused == 1 and model.mask.tolist() == [0, -torch.inf] and model.flag
    assert model.seen.item() == pytest.approx(40)
    tdo.Checkpointer(tmp_path, opt).save()


def test_a_warm_up_from_zero_and_groups_with_their_own_rates():
    model = network()
    inner = torch.optim.AdamW([{"params": model[0].parameters(), "lr": 0}, {"params": model[4].parameters()}], lr=0.1)
    opt = tdo.FedSPDO(model, clients(), inner=inner, lam=1.0, local_steps=2)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda r: r / 2)
    opt.step()
    assert all(a.equal(b) for a, b in zip(model.parameters(), network().parameters(), strict=True))
    scheduler.step()
    opt.step()
    moved = [not a.equal(b) for a, b in zip(model.parameters(), network().parameters(), strict=True)]
    assert moved == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": None}, "need a rate"),
        ({"inner": tdo.TorchSolver(torch.optim.SGD, lr=0.1)}, "not both"),
        ({"lr": None, "inner": torch.optim.SGD(network().parameters())}, "not the model's"),
        ({"lr": None, "inner": tdo.LBFGS()}, "step size"),
        ({"server_optimizer": torch.optim.SGD(network().parameters())}, "lacks parameters"),
        ({"participation": 10}, "clients_per_round=10"),
        ({"participation": 0}, "participation must be"),
        ({"clients_per_round": 7}, "only 6 clients"),
        ({"clients_per_round": 2, "participation": 0.5}, "not both"),
        ({"local_steps": 2, "local_epochs": 1}, "not both"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"weight": [1, 2]}, "each of the 6 clients"),
        ({"loss": nn.CrossEntropyLoss()}, "function of the model and a batch"),
        ({"loss": nn.functional.mse_loss}, "function of the model and a batch"),
        ({"loss": lambda model, batch: model(batch[0])}, "mean loss as one tensor"),
        ({"clients": []}, "no clients"),
        ({"clients": clients()[0]}, "a dataset for each client"),
        ({"clients": [DataLoader(clients()[0])]}, "pass its .dataset"),
        ({"clients": [clients()[0].tensors]}, "TensorDataset"),
        ({"clients": {"oslo": []}}, "'oslo' has no samples"),
        ({"model": linear()}, "default loss is the cross-entropy"),
        ({"model": network().parameters()}, "the model itself"),
        ({"hub": 1}, "must be below 1"),
        ({"backend": tdo.InProcessBackend(tdo.Topology.star(6), tdo.Faults(sample=0.5))}, "participation="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tdo.FedAvg(**{"model": network(), "clients": clients(), "lr": 0.1, **options}).step()


def test_a_model_that_changes_its_trained_parameters_is_refused():
    opt = tdo.FedAvg(model := network(), clients(), lr=0.1)
    model[0].requires_grad_(False)
    with pytest.raises(RuntimeError, match="build a new optimizer"):
        opt.step()
