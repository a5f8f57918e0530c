"""What the user does between steps stands: weights, step sizes, and freezing."""

import pytest
import torch
from bowls import ALL, LOCAL, WITH_LR, Bowls, distance, mostly_slow, sgd, using

import torchdecopt as tdo

QUICK = ("local-accelerated-lam", "accelerated-lam", "catalyst")


@pytest.mark.parametrize("name", ALL)
def test_a_weight_that_is_set_stays_where_no_gradient_moves_it(name):
    run = Bowls(ALL[name])
    run.b_matters = False
    for value in (10.0, -3.0):
        run.steps(7).b.data.fill_(value)  # through .data, which leaves the version counter alone
        assert distance(run.steps(9).b, value) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_training_goes_on_from_weights_that_were_rolled_back(name):
    run, visited = Bowls(ALL[name]).rounds(25).steps(2), []
    with torch.no_grad():
        run.a.fill_(100)
    run.optimizer.step(lambda: (visited.append(run.a.clone()), run.closure()))
    assert (visited[0] == 100).all()
    if run.optimizer.local_steps:  # neither the pull nor the round's end takes it back
        assert distance(run.steps(2).a, 100) < 0.5 * 98
    assert distance(run.rounds(120).a, 2) < 1 and distance(run.b, -2) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LOCAL if name != "sgd"])
def test_clamping_after_every_step_leads_to_the_constrained_optimum(name):
    run = Bowls(LOCAL[name])
    for _ in range(400):
        run.steps(1).a.data.clamp_(max=1)
    assert distance(run.a, 1) < 0.1 and distance(run.b, -2) < 0.1


@pytest.mark.parametrize("name", ALL)
def test_swapping_the_weights_out_and_back_changes_nothing(name):
    run = Bowls(ALL[name])
    for _ in range(9):
        with run.steps(1).optimizer.mean_model():
            run.optimizer.state_dict()
    assert run.values().equal(Bowls(ALL[name]).steps(9).values())


@pytest.mark.parametrize("name", mostly_slow(WITH_LR, *QUICK))
def test_a_group_at_lr_0_stays_put_while_the_other_learns(name):
    run = Bowls(WITH_LR[name], {"lr": 0.0}).rounds(60)
    assert not run.b.any() and distance(run.a, 2) < 0.2


@pytest.mark.parametrize("name", WITH_LR)
def test_all_momentum_stops_when_lr_drops_to_0(name):
    run = Bowls(WITH_LR[name]).steps(10)
    run.optimizer.param_groups[0]["lr"], mean = 0.0, run.b.detach().mean(0)
    assert distance(run.steps(14).b, mean) < 1e-12 < distance(run.b, -2)


# An inner solver with a stopping rule reaches the same point at any lr.
@pytest.mark.parametrize("name", mostly_slow([name for name in WITH_LR if name != "spdo-tuned"], *QUICK))
def test_a_warm_up_warms_up(name):
    run, full = Bowls(WITH_LR[name]), Bowls(WITH_LR[name]).rounds(1)
    steps = run.optimizer.local_steps or 1
    scheduler = torch.optim.lr_scheduler.LambdaLR(run.optimizer, lambda k: min(1, 1e-3 * 2 ** (k // steps)))
    for step in range(70 * steps):
        run.steps(1)
        scheduler.step()
        if step == steps - 1:
            assert 0 < distance(run.a, 0) < 3e-3 * distance(full.a, 0)
    assert distance(run.a, 2) < 0.2


def test_a_warm_up_by_hand_from_0_warms_up_under_a_given_lam():
    run = Bowls(using(tdo.SPDO, lam=2.0, inner=sgd(0.0), local_steps=4))
    for group in run.optimizer.param_groups:
        group["lr"] = 1e-4
    assert 0 < distance(run.rounds(1).a, 0) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("turn", [1, 3])
def test_parameters_that_take_turns_stand_still_while_frozen_and_reach_the_optimum(name, turn):
    run = Bowls(ALL[name])
    for step in range(100 * (run.optimizer.local_steps or 1)):
        trained, frozen = (run.a, run.b) if step // turn % 2 else (run.b, run.a)
        trained.requires_grad_(), frozen.requires_grad_(False)
        before = frozen.clone()
        run.steps(1)
        assert frozen.equal(before)
    assert max(distance(run.a, 2), distance(run.b, -2)) < 0.35
    if name != "local-sgd":
        assert max(p.detach().std(0).max() for p in (run.a, run.b)) < 0.05


def test_a_frozen_parameter_is_not_sent_and_keeps_its_correction_and_moments():
    run = Bowls(using(tdo.SPDO, inner=tdo.TorchSolver(torch.optim.Adam, lr=0.1), local_steps=2)).rounds(5)
    optimizer = run.optimizer
    before, sent = optimizer.state_dict()["workers"]["2"], optimizer.bytes_sent
    run.b.requires_grad_(False)
    run.rounds(5).b.requires_grad_()
    after = optimizer.state_dict()["workers"]["2"]
    assert optimizer.bytes_sent == pytest.approx(1.5 * sent)
    assert after["h"][:2].equal(before["h"][:2]) and before["h"].all() and not after["h"].equal(before["h"])
    torch.testing.assert_close(after["inner"]["0"], before["inner"]["0"], rtol=0, atol=0)


@pytest.mark.parametrize("name", ["spdo", "local-spdo"])
def test_a_step_while_everything_is_frozen_does_nothing(name):
    run = Bowls(ALL[name]).steps(3)
    run.a.requires_grad_(False), run.b.requires_grad_(False)
    run.steps(2).a.requires_grad_(), run.b.requires_grad_()
    assert run.steps(6).values().equal(Bowls(ALL[name]).steps(9).values())
