"""States of format 1 load, and both they and fresh runs go on as the release did."""

import copy

import pinned
import pytest
import torch
from bowls import mostly_slow

import torchdecopt as tdo

RUNS = pinned.runs()
# These no longer send the poll of a runaway guard, which their base makes needless.
CHEAPER = ("dcatalyst-sonata", "dcatalyst-sonata-no-mu")


@pytest.fixture(scope="module")
def states(pins):
    return torch.load(pins / "states.pt", weights_only=True)


def assert_as_released(name, run, pin):
    iterates, (*costs, sent) = pinned.follow(*run)
    torch.testing.assert_close(iterates, pin["iterates"], rtol=0, atol=1e-10)
    assert costs == pytest.approx(pin["costs"][:-1])
    assert sent < pin["costs"][-1] if name.removesuffix("+l1") in CHEAPER else sent == pytest.approx(pin["costs"][-1])


def test_every_recorded_run_is_still_tried(states):
    assert len(states) > 90 and states.keys() <= RUNS.keys()


@pytest.mark.parametrize("name", mostly_slow(RUNS, *(name for name in RUNS if "network" in name)))
def test_a_released_state_goes_on_as_it_did(name, states):
    if name not in states:
        pytest.skip("newer than format 1")
    run, state = RUNS[name](), states[name]["state"]
    untouched = copy.deepcopy(state["workers"])
    run[0].load_state_dict(state)
    assert_as_released(name, run, states[name])
    torch.testing.assert_close(state["workers"], untouched, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RUNS if "+" not in name])
def test_a_fresh_run_goes_as_it_did(name, states):
    if name not in states:
        pytest.skip("newer than format 1")
    run = RUNS[name]()
    state = run[0].state_dict()
    if "recipe/gradual" in state["shared"] and "SPDO" in state["setup"]["method"]:
        state["shared"]["recipe/gradual"] = False  # the release jumped at a round's end
    for part in (state["shared"], *state["workers"].values()):
        for key in [key for key in part if key.startswith(("lbfgs/", "guard/"))]:
            del part[key]  # the release had neither
    run[0].load_state_dict(state)
    pinned.follow(*run, pinned.SAVED_AT)
    assert_as_released(name, run, states[name])


def test_a_damaged_state_of_format_1_is_refused(states):
    state = copy.deepcopy(states["spdo"]["state"])
    del state["workers"]["3"]["x"]
    with pytest.raises(tdo.CheckpointError, match="x is missing"):
        RUNS["spdo"]()[0].load_state_dict(state)
