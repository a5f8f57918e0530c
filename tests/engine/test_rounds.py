"""A round happens whole or not at all."""

import itertools

import pinned
import pytest
import torch
from bowls import ALL, Bowls, mostly_slow
from cases import CASES

import torchdecopt as tdo


def assert_same_state(first, second):
    first, second = first.state_dict(), second.state_dict()
    torch.testing.assert_close(first["workers"], second["workers"], rtol=0, atol=0)
    assert first["shared"] == second["shared"]


def stumbling(optimizer, closure, steps):
    """Take steps, each after failing at its first call of the closure, then its second, and so on."""
    for _ in range(steps):
        for failing in itertools.count(step=1 if optimizer.rounds else 3):
            calls = itertools.count()

            def unreliable(*batch, calls=calls, failing=failing):
                loss = closure(*batch)
                if next(calls) == failing < 12:
                    raise MemoryError
                return loss

            try:
                optimizer.step(unreliable)
                break
            except MemoryError:
                continue


QUICK = ("accelerated-spdo", "spdo-torch-inner", "dcatalyst-puda", "push-sum-time-varying", "vr-extra", "local-spdo")


@pytest.mark.parametrize("name", mostly_slow(CASES, *QUICK))
def test_a_retry_gives_the_undisturbed_result_wherever_the_closure_failed(name):
    (problem, optimizer), (calm, undisturbed) = (
        CASES[name].build(tdo.InProcessBackend(CASES[name].topology)) for _ in range(2)
    )
    stumbling(optimizer, problem, 4)
    for _ in range(4):
        undisturbed.step(calm)
    assert_same_state(optimizer, undisturbed)
    assert optimizer.backend.exchanges == undisturbed.backend.exchanges


@pytest.mark.parametrize("name", ["spdo-closure", "spdo-coupled", "puda"])
def test_a_failed_closure_leaves_no_trace_in_the_buffers(name):
    (optimizer, step, values), undisturbed = pinned.NETWORKS[name](), pinned.NETWORKS[name]()
    stumbling(optimizer, step.args[0], 3)
    assert values().equal(pinned.follow(*undisturbed, 3)[0][-1])


@pytest.mark.parametrize("name", [name for name in ALL if "local" not in name])
def test_a_round_that_meets_a_nan_is_discarded(name):
    run = Bowls(ALL[name]).steps(2)

    def poisoned():
        run.closure()
        run.a.grad[1] *= torch.nan

    with pytest.raises(tdo.NonFiniteError):
        run.optimizer.step(poisoned)
    assert_same_state(run.steps(3).optimizer, Bowls(ALL[name]).steps(5).optimizer)
