"""``bits="auto"`` on made-up links, and the report of a rank's waits."""

import json
import logging
import threading
import time

import pytest
import torch
from digits import accuracies, start, train
from ranks import threads

from torchdecopt import Topology
from torchdecopt.engine.stepwise import auto_budget
from torchdecopt.network.mixing.waits import Timing

VALUES, STEP = 9866, 0.1  # of the model, and seconds


@pytest.fixture
def link(monkeypatch):
    """Every step takes ``STEP``. Each rank's thread sets its links' ``latency``, and ``rate`` in bytes a second."""
    own, receive = threading.local(), auto_budget.AutoBudget.receive

    def timed(self, name, probe, timings, size, *rest):
        start = -own.early  # a rank that is ahead of its peer waits for that as well
        made_up = [Timing(timing.peer, start, own.latency, own.latency + size / own.rate) for timing in timings]
        receive(self, name, probe, made_up, size, *rest)

    monkeypatch.setattr(auto_budget.AutoBudget, "receive", timed)
    monkeypatch.setattr(auto_budget.AutoBudget, "_step_seconds", lambda _: STEP)
    return own


@pytest.mark.slow
def test_it_follows_the_slowest_link_on_all_ranks_and_its_choices_repeat_the_run(link, caplog):
    phases = [(0.01, 20_000), (0.01, 1e9), (0.3, 10_000), (0.01, 20_000)]

    def rank_main(rank, connect):
        (stack, optimizer), tunings, link.early = (
            start(connect(Topology.one_peer(4)), bits="auto"),
            [],
            5.0 * (rank == 3),
        )
        for latency, rate in phases:
            link.latency, link.rate = (latency, rate) if rank < 2 else (0.001, 1e9)
            weights = train(stack, optimizer, 40)
            tunings.append(optimizer.tuning)
        optimizer.state_dict()
        return optimizer.budget_choices, tunings, weights, accuracies(stack, optimizer)[0]

    with caplog.at_level(logging.INFO, "torchdecopt"):
        choices, tunings, weights, reached = zip(*threads(4, rank_main), strict=True)
    assert all(own == choices[0] for own in choices) and min(reached) > 0.85
    assert [own["overlap"] for own in tunings[0]] == [1, 1, 6, 1]
    for (latency, rate), own in zip(phases, tunings[0], strict=True):
        share = (latency + own["bits"] / 8 * VALUES * own["steps_per_message"] / rate) / (own["overlap"] * STEP)
        assert 0.6 < share < 0.95 if rate < 1e9 else own["rank"] == 0 and 3.1 < own["bits"] < 4.5
    assert "from step {} on: bits={:g}, overlap={}".format(*choices[0][-1]) in caplog.text

    def again(rank, connect):
        stack, optimizer = start(connect(Topology.one_peer(4)), bits=json.loads(json.dumps(choices[0])))
        found = train(stack, optimizer, 40 * len(phases))
        optimizer.state_dict()
        return found

    torch.testing.assert_close(threads(4, again), list(weights), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latency", "rate", "given", "lag"),
    [(0.045, 40_000, {}, 1), (0.07, 20_000, {}, 2), (0.07, 1e9, {}, 1), (0.07, 200_000, {"overlap": 1}, 1)],
)
def test_it_leaves_its_first_guess_when_the_latency_is_most_of_a_step(link, latency, rate, given, lag):
    def rank_main(rank, connect):
        link.latency, link.rate, link.early = latency, rate, 0.0
        stack, optimizer = start(connect(Topology.one_peer(2)), bits="auto", **given)
        train(stack, optimizer, 25)
        optimizer.state_dict()
        return optimizer.budget_choices, optimizer.tuning

    (_, choice), tuning = threads(2, rank_main)[0]
    assert choice.overlap == lag
    if rate < 1e9:
        assert choice.bits == pytest.approx((0.8 * lag * STEP - latency) * rate * 8 / VALUES / lag, rel=0.05)
    else:
        assert tuning["rank"] == 0 and choice.bits > 3.1


@pytest.mark.slow
def test_a_latency_that_wavers_between_two_lags_does_not_keep_it_switching(link):
    def rank_main(rank, connect):
        link.rate, link.early = 60_000, 0.0
        stack, optimizer = start(connect(Topology.one_peer(2)), bits="auto")
        for link.latency in 3 * [0.049, 0.057]:
            train(stack, optimizer, 14)
        optimizer.state_dict()
        return optimizer.budget_choices

    assert [choice.overlap for choice in threads(2, rank_main)[0]] == [1, 1, 2]


@pytest.mark.slow
def test_it_keeps_a_given_overlap_and_resumes_with_its_choices(link):
    def rank_main(rank, connect):
        link.latency, link.rate, link.early = 0.01, 10_000, 0.0
        stack, optimizer = start(backend := connect(Topology.one_peer(2)), bits="auto", overlap=3)
        train(stack, optimizer, 40)
        state, (stack, resumed) = optimizer.state_dict(), start(backend, bits="auto", overlap=3)
        resumed.load_state_dict(state)
        train(stack, resumed, 30)
        resumed.state_dict()
        return optimizer.budget_choices, resumed.budget_choices

    before, after = threads(2, rank_main)[0]
    assert before == after and {choice.overlap for choice in after} == {3}
    assert after[-1].bits == pytest.approx((0.8 * 3 * STEP - 0.01) * 10_000 * 8 / VALUES / 3, rel=0.05)


@pytest.mark.slow
def test_the_choices_repeat_a_run_in_which_the_method_has_restarted(link):
    def rank_main(rank, connect, bits):
        link.latency, link.rate, link.early = 0.01, 20_000, 0.0
        stack, optimizer = start(connect(Topology.one_peer(2)), bits=bits)
        stack.module[3].requires_grad_(False)
        train(stack, optimizer, 15)
        stack.module[3].requires_grad_()
        weights = train(stack, optimizer, 15)
        optimizer.state_dict()
        return weights, optimizer.budget_choices

    weights, choices = threads(2, rank_main, "auto")[0]
    torch.testing.assert_close(threads(2, rank_main, choices)[0][0], weights, rtol=0, atol=0)


@pytest.mark.slow
def test_a_simulation_has_no_links_and_sends_everything():
    stack, optimizer = start(bits="auto")
    train(stack, optimizer, 100)
    assert len(optimizer.budget_choices) == 1 and optimizer.tuning["rank"] == 0 and optimizer.waiting == (0, None, {})
    assert min(accuracies(stack, optimizer)) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [0, 2])
def test_the_wait_is_put_down_to_the_slow_peer(overlap):
    def rank_main(rank, connect):
        stack, optimizer = start(connect(Topology.star(3)), overlap=overlap, bits=4.0)
        train(stack, optimizer, 8, lambda: time.sleep(0.2 * (rank == 2)))
        optimizer.state_dict()
        return optimizer.waiting

    hub, _, slow = threads(3, rank_main)
    assert hub.peer == 2 and slow.share < hub.share <= 1 and set(slow.seconds) <= {0}
