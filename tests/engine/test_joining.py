"""join() keeps the ranks that still have data learning."""

import pytest
import torch
from bowls import LOCAL, mostly_slow, sgd, using
from ranks import spawn, threads
from torch import nn

import torchdecopt as tdo

ADAM = using(tdo.SPDO, inner=tdo.TorchSolver(torch.optim.Adam, lr=0.1, eps=1.0), local_steps=4)
TARGETS = (-50.0, 2.0, 30.0, 6.0, -20.0)


def descend(optimizer, x, target):
    x.grad = x.detach() - target
    optimizer.step()


@pytest.mark.parametrize("name", mostly_slow([*LOCAL, "adam"], "spdo"))
def test_the_others_reach_the_optimum_of_their_own_data_and_all_end_there(name):
    def train(rank, connect):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer = LOCAL.get(name, ADAM)([x], connect(tdo.Topology.path(5)))
        with optimizer.join():  # ranks 1 and 3 remain, with an idle rank between them
            for _ in range((0, 240, 6, 240, 13)[rank]):
                descend(optimizer, x, TARGETS[rank])
        return x.item()

    assert threads(5, train) == pytest.approx([4.0] * 5, abs=0.02)


@pytest.mark.slow
def test_the_last_rank_learns_as_fast_as_it_would_alone():
    def train(rank, connect):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer = tdo.SPDO([x], connect(tdo.Topology.ring(6)), inner=sgd(0.01), local_steps=5)
        with optimizer.join():
            for _ in range(200 * (rank == 2)):
                descend(optimizer, x, 10.0)
        return x.item()

    alone = 10 * (1 - 0.99**200)
    assert threads(6, train) == pytest.approx([alone] * 6, rel=0.05)


@pytest.mark.slow
def test_a_join_per_epoch_keeps_the_corrections_and_learns_from_all():
    def train(rank, connect):
        x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        optimizer = tdo.SPDO([x], connect(tdo.Topology.ring(3)), inner=sgd(0.02), local_steps=2)
        for _ in range(4):
            with optimizer.join():
                for _ in range(40 + 4 * rank):
                    descend(optimizer, x, (0.0, 1.0, 5.0)[rank])
        with optimizer.mean_model():
            return x.item(), optimizer.correction.item()

    values, corrections = zip(*threads(3, train), strict=True)
    assert 2 < values[0] < 2.8 and abs(sum(corrections)) < 1e-12 and corrections[2] > 2


def test_idle_ranks_take_the_statistics_of_those_with_data():
    def train(rank, connect):
        model = nn.BatchNorm1d(1)
        optimizer = tdo.SPDO(model, connect(tdo.Topology.ring(4)), inner=sgd(), local_steps=2)
        with optimizer.join():
            for _ in range(80 * (rank == 3)):
                optimizer.zero_grad()
                model(torch.tensor([[4.0], [6.0]])).square().mean().backward()
                optimizer.step()
        return model.running_mean.item(), model.running_var.item()

    assert threads(4, train) == [pytest.approx((5, 2), abs=0.01)] * 4


def gan_like(rank, connect=tdo.DistributedBackend):
    g, d = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (1, 2))
    first = tdo.SPDO([g], connect(tdo.Topology.path(4)), inner=sgd(0.1), local_steps=3)
    second = tdo.DCatalyst(tdo.SONATA([d], connect(tdo.Topology.ring(4)), inner=sgd(0.1), local_steps=2))
    with first.join(), second.join():
        for step in range((5, 0, 130, 130)[rank]):
            for p in (g, d):
                p.requires_grad_(p is d)
            for _ in range(1 + step % 2):
                descend(second, d, -TARGETS[rank])
            g.requires_grad_(), d.requires_grad_(False)
            descend(first, g, TARGETS[rank])
    d.requires_grad_()
    with first.mean_model(), second.mean_model():
        return [g.item(), *d.tolist()]


@pytest.mark.slow
def test_several_optimizers_are_served_in_the_order_in_which_the_others_step_them():
    assert threads(4, gan_like) == [pytest.approx([18, -18, -18], abs=0.02)] * 4


@pytest.mark.slow
def test_several_optimizers_are_served_over_gloo():
    assert spawn(4, gan_like) == [pytest.approx([18, -18, -18], abs=0.02)] * 4


def test_a_rank_that_steps_without_gradients_does_not_stall_the_others():
    def train(rank, connect):
        x = torch.zeros(1, requires_grad=True)
        optimizer = tdo.SPDO([x], connect(tdo.Topology.ring(3)), inner=sgd(0.1), local_steps=2)
        for _ in range(160):
            descend(optimizer, x, TARGETS[2 * rank - 1]) if rank else optimizer.step()
        return x.item()

    assert threads(3, train) == pytest.approx([4.0] * 3, abs=0.02)
