"""Training between sites that are real processes: killed, frozen, added and removed."""

import copy
import os
import signal
import time

import digits
import pytest
import torch
from ranks import threads
from sites import NAMES, SiteFleet, backend_of, new_sites, own_backend
from torch.utils.data import DataLoader
from unlike import EXACT, Squares, at_optimum, report_optimum, step, train_beside_a_child

import torchdecopt as tdo
from torchdecopt import Topology

pytestmark = pytest.mark.slow


def trainer(post, name, **options):
    backend = own_backend(post, Topology.ring, **options)
    optimizer = EXACT[name](model := Squares(backend), backend)
    post.report(first=optimizer.steps)
    while post.order() != "leave":
        time.sleep(0.002)
        step(model, optimizer)
        report_optimum(post, model, optimizer)


def test_sites_start_in_any_order_and_outlive_a_kill_a_freeze_and_their_relay():
    with SiteFleet(4, [1, 2], trainer, "accelerated") as fleet:
        fleet.kill(1, 2)
        fleet.until([0], lambda _: "cannot reach site bern: the port" in fleet.log(0))
        fleet.start(2, 1)
        at_optimum(fleet, range(4))
        fleet.kill(1)  # it has relayed between 0 and 3
        at_optimum(fleet, [0, 2, 3])
        fleet.start(1)
        assert at_optimum(fleet, range(4))[1]["first"] > 0
        fleet.signal(3, signal.SIGSTOP)
        at_optimum(fleet, [0, 1, 2])
        fleet.signal(3, signal.SIGCONT)
        at_optimum(fleet, range(4))
        fleet.tell(2, "leave")
        at_optimum(fleet, [0, 1, 3])
        assert fleet.wait(2) == 0
        news = [line.split(": ")[1].split(";")[0] for line in fleet.log(0).splitlines() if "go on" in line]
        assert [line for line in news if line != "reconnected"] == [
            "site bern lost",
            "site bern rejoined",
            "site delhi lost",
            "site delhi rejoined",
            "site cairo left",
        ]


def test_without_their_only_listener_sites_wait_for_it_and_then_save_and_fail():
    with SiteFleet(3, [0], trainer, "spdo", patience=6) as fleet:
        at_optimum(fleet, range(3))
        fleet.kill(0)
        fleet.until([1, 2], lambda _: "waits" in fleet.log(1))
        steps = fleet.seen(1)["steps"]
        fleet.start(0)
        fleet.until(range(3), lambda seen: seen.get("steps", 0) > steps + 20)
        at_optimum(fleet, range(3))
        fleet.kill(0)
        assert fleet.wait(1) and "no answer from sites athens, cairo" in fleet.log(1) and "is closed" in fleet.log(1)
        assert str(next(fleet.folder.glob("state-of-rank-1-*.pt"))) in fleet.log(1)


BUDGETS = [{}, {"bits": 0.5}, {"bits": 1.5, "overlap": 3}]


def convex(backend, name):
    optimizer = EXACT[name](model := Squares(backend), backend)
    for _ in range(7):
        step(model, optimizer)
    return model.x.tolist()


def undisturbed(post):
    backend = own_backend(post, Topology.ring)
    post.report(x={name: convex(backend, name) for name in EXACT})
    backend, weights = own_backend(post), []
    assert copy.deepcopy(backend) is backend and backend.name == NAMES[backend.rank]
    for options in BUDGETS:
        stack, optimizer = digits.start(backend, dtype=torch.float64, **options)
        weights.append(digits.train(stack, optimizer, 12)["module.3.bias"].tolist())
    stack, optimizer = digits.start(backend, dtype=torch.float64, bits="auto")
    post.report(free=digits.train(stack, optimizer, 40)["module.3.bias"].tolist(), lags=optimizer.budget_choices)
    # Left to choose, a busy machine takes a lag of 16 steps or more, at which 100 steps learn too little.
    stack, optimizer = digits.start(backend, dtype=torch.float64, bits="auto", overlap=2)
    for _ in DataLoader(range(4), num_workers=2, multiprocessing_context="fork"):
        timed = digits.train(stack, optimizer, 25)["module.3.bias"].tolist()
    with optimizer.mean_model():
        accuracy = digits.accuracies(stack, optimizer)[0]
    post.report(weights=weights, timed=timed, choices=optimizer.budget_choices, accuracy=accuracy)


def test_without_faults_it_is_the_simulation_and_loaders_may_fork():
    with SiteFleet(3, [1], undisturbed) as fleet:
        assert [(fleet.wait(site), fleet.log(site)) for site in range(3)] == [(0, "")] * 3
        seen = [fleet.seen(site) for site in range(3)]
    for name in EXACT:
        expected = convex(tdo.InProcessBackend(Topology.ring(3)), name)
        torch.testing.assert_close([own["x"][name] for own in seen], expected, atol=1e-9, rtol=0, msg=name)
    for k, options in enumerate(BUDGETS):
        start = digits.start(tdo.InProcessBackend(Topology.one_peer(3)), dtype=torch.float64, **options)
        expected = digits.train(*start, 12)["module.3.bias"].tolist()
        torch.testing.assert_close([own["weights"][k] for own in seen], expected, atol=1e-7, rtol=0)
    for result, choices, steps in [("free", "lags", 40), ("timed", "choices", 100)]:
        assert seen[0][choices] == seen[1][choices] == seen[2][choices]
        start = digits.start(tdo.InProcessBackend(Topology.one_peer(3)), dtype=torch.float64, bits=seen[0][choices])
        expected = digits.train(*start, steps)["module.3.bias"].tolist()
        torch.testing.assert_close([own[result] for own in seen], expected, atol=1e-7, rtol=0)
    assert seen[0]["accuracy"] == seen[1]["accuracy"] > 0.85


def test_a_relay_that_has_finished_stays_for_a_slower_site(tmp_path):
    """On a path, the listener at one end can finish rounds before the far end has begun them."""
    new_sites(tmp_path, 4, [0])

    def run(site, _):
        with backend_of(tmp_path, site, Topology.path, patience=10) as backend:
            optimizer = tdo.DecentralizedSGD(model := Squares(backend), backend, lr=0.1)
            for number in range(4):
                time.sleep(6 * (site == 3 and number == 2))
                step(model, optimizer)
            return model.x.tolist()

    optimizer = tdo.DecentralizedSGD(model := Squares(backend := tdo.InProcessBackend(Topology.path(4))), backend, 0.1)
    for _ in range(4):
        step(model, optimizer)
    torch.testing.assert_close(threads(4, run), model.x.tolist(), atol=1e-12, rtol=0)


def with_a_child(post):
    """Its timeout is longer than the test waits, so only closed connections can tell of a death."""
    train_beside_a_child(post, own_backend(post, Topology.ring, timeout=200))


def test_a_forked_child_neither_hides_a_death_nor_keeps_the_port():
    with SiteFleet(3, [0, 2], with_a_child) as fleet:
        for seen in fleet.until(range(3), lambda seen: "child" in seen):
            fleet.callback(os.kill, seen["child"], signal.SIGKILL)
        fleet.processes[2].kill()
        fleet.until([0, 1], lambda seen: seen["alive"] == [0, 1])
        fleet.start(2)
        fleet.callback(os.kill, fleet.until([2], lambda seen: "child" in seen)[0]["child"], signal.SIGKILL)
        assert fleet.until(range(3), lambda seen: seen["alive"] == [0, 1, 2])


def resuming(post, steps):
    backend = own_backend(post, Topology.ring)
    model = Squares(backend)
    model.own = NAMES.index(backend.name)
    optimizer = EXACT["spdo"](model, backend)
    checkpoints = tdo.Checkpointer(post.folder / backend.name, optimizer)
    checkpoints.load()
    post.report(first=optimizer.steps, start=model.x.tolist())
    while optimizer.steps < steps:
        step(model, optimizer)
    checkpoints.save()
    with optimizer.mean_model():
        post.report(error=model.error([NAMES.index(name) for name in backend.names]), x=model.x.tolist())


def test_a_changed_folder_lets_a_site_in_and_shuts_one_out_when_the_run_resumes():
    with SiteFleet(3, [1], resuming, 60) as fleet:
        assert not any(map(fleet.wait, range(3))) and fleet.seen(1)["error"] < 1e-8
        before = fleet.seen(1)["x"]
        fleet.replace_first_card()
        fleet.start(0, 1, 2, 3, arguments=(130,))
        assert fleet.wait(0) and "no card in" in fleet.log(0)
        for site in (1, 2, 3):
            assert fleet.wait(site) == 0, fleet.log(site)
            seen = fleet.seen(site)
            assert seen["first"] == 60 and seen["start"] == pytest.approx(before) and seen["error"] < 1e-8
