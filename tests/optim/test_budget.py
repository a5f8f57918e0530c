"""``bits=`` and ``overlap=N``: what is sent, that it learns, and that timing plays no part."""

import copy
import io
import pickle
import re
import threading
import time
from dataclasses import replace

import pytest
import torch
from bowls import mostly_slow
from digits import INNER, MODELS, Adapted, accuracies, built, start, train, trained
from pinned2 import DECENTRALIZED
from ranks import spawn, threads
from torch import nn, optim

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.engine.params import pieces
from torchdecopt.engine.stepwise import outbox


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "least"), [(0.2, 0.55), (1.0, 0.8)])
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_tensor_learns_from_the_others_data_and_no_budget_is_ever_exceeded(name, bits, least):
    stack, optimizer = start(model=MODELS[name], bits=bits)

    def check():
        assert (
            8 * optimizer.bytes_sent + 128 * optimizer.exchanges <= bits * trained(stack, optimizer) * optimizer.steps
        )

    train(stack, optimizer, 250, check)
    assert 8 * optimizer.bytes_sent > 0.7 * bits * trained(stack, optimizer) * 250 and optimizer.tuning["bits"] == bits
    assert min(accuracies(stack, optimizer, MODELS[name])) > least  # a worker's own data has few of the classes
    assert name != "embedding" or not stack.module.table.weight[:, 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("graph", [*map(Topology.one_peer, (2, 3, 6)), Topology.ring(4), Topology.star(4)], ids=repr)
def test_a_budget_serves_any_number_of_workers_and_any_graph(graph):
    stack, optimizer = start(tdo.InProcessBackend(graph), inner="sgd", bits=0.5)
    train(stack, optimizer, 250)
    assert min(accuracies(stack, optimizer)) > 0.8 and 8 * optimizer.bytes_sent <= 0.5 * trained(stack, optimizer) * 250


@pytest.mark.parametrize("options", [{}, {"bits": 0.3}, {"overlap": 3}, {"bits": 0.3, "overlap": 2}], ids=str)
def test_gossip_and_the_drift_keep_the_workers_mean(options):
    stack, optimizer = start(inner="sgd", dtype=torch.float64, rescale=False, **options)
    alone, gradients = built().double(), torch.Generator().manual_seed(0)
    plain = INNER["sgd"](alone.parameters())
    for _ in range(40):
        for p, own in zip(stack.parameters(), alone.parameters(), strict=True):
            p.grad = torch.randn(p.shape, generator=gradients, dtype=p.dtype)
            own.grad = p.grad.mean(0)
        optimizer.step(), plain.step()
    torch.testing.assert_close([p.mean(0) for p in stack.parameters()], list(alone.parameters()), rtol=0, atol=1e-12)


def test_a_budget_that_is_too_small_is_refused_with_the_least_that_works():
    with pytest.raises(ValueError, match=r"bits=0\.001 is too small for this model of 9,866 trained") as caught:
        start(bits=0.001)
    least = float(re.search(r"least that works is bits=([\d.]+),", str(caught.value))[1])
    stack, optimizer = start(bits=least)
    train(stack, optimizer, 64)
    assert 0 < 8 * optimizer.bytes_sent <= least * 9866 * 64
    with pytest.raises(ValueError, match="too small"):
        start(bits=0.9 * least)


VARIANTS = {
    "budget": {"bits": 0.5},
    "rare": {"bits": 0.1},
    "slow momentum": {"bits": 0.5, "slow_momentum": 0.5},
    "late": {"overlap": 4},
    "late budget": {"bits": 0.5, "overlap": 3, "inner": "rmsprop"},
    "late and local": {"overlap": 3, "local_steps": 2},
    "late and exact": {"overlap": 3, "codec": None},
    "late and quantised": {"overlap": 2, "codec": tdo.Quantize(), "inner": "adafactor"},
    "bf16": {"bits": 0.5, "overlap": 2, "dtype": torch.bfloat16},
    "choices": {"bits": [(0, 0.3, 1), (4, 1.5, 3), (9, 9.0, 1), (12, 0.5, 2)]},
    "spdo": {"codec": tdo.Modulo(), "local_steps": 3, "method": tdo.SPDO},
    "accelerated budget": {"bits": 2.5, "local_steps": 3, "method": tdo.AcceleratedSPDO, "overlap": True},
    "catalyst": {"codec": tdo.Modulo(), "local_steps": 3, "method": tdo.DCatalyst},
}


@pytest.mark.parametrize("variant", mostly_slow(VARIANTS, "late budget"))
def test_it_learns_saves_without_a_trace_and_resumes_bit_for_bit(variant):
    (stack, optimizer), saved = start(**VARIANTS[variant]), []

    def save():
        with torch.inference_mode():
            torch.save(optimizer.state_dict(), file := io.BytesIO())
        saved.append(file.getvalue())

    expected = train(stack, optimizer, 24, save)
    torch.testing.assert_close(train(*start(**VARIANTS[variant]), 24), expected, rtol=0, atol=0)
    for step in (1, 12, 13, 14):
        again, resumed = start(**VARIANTS[variant])
        resumed.load_state_dict(torch.load(io.BytesIO(saved[step - 1]), weights_only=True))
        twins = [(again, resumed), copy.deepcopy((again, resumed)), pickle.loads(pickle.dumps((again, resumed)))]
        for twin in twins[: 3 if step == 13 else 1]:
            torch.testing.assert_close(train(*twin, 24 - step), expected, rtol=0, atol=0)
            assert twin[1].bytes_sent == optimizer.bytes_sent
    train(stack, optimizer, 106)
    with optimizer.mean_model():
        assert min(accuracies(stack, optimizer)) > 0.85


@pytest.mark.parametrize("variant", mostly_slow(["budget", "late", "late budget", "accelerated budget"], "late budget"))
def test_ranks_of_any_pace_match_the_simulation_when_the_model_is_in_many_fragments(variant, monkeypatch):
    monkeypatch.setattr(pieces, "CPU_FRAGMENT", 4096)
    monkeypatch.setattr(outbox, "_LEAST_CODES", 1)
    options = {**VARIANTS[variant], "dtype": torch.float64, "model": Adapted}

    def rank_main(rank, connect):
        stack, optimizer = start(connect(Topology.one_peer(4)), **options)

        def hiccup():
            time.sleep(0.02 * (optimizer.steps % 5 == rank))
            rank or optimizer.state_dict()

        return train(stack, optimizer, 20, hiccup)

    ranks, simulated = threads(4, rank_main), train(*start(**options), 20)
    for name, rows in simulated.items():
        torch.testing.assert_close(torch.stack([own[name] for own in ranks]), rows, rtol=0, atol=1e-9)


def test_a_message_may_take_its_steps_and_is_used_in_the_last_of_them():
    stepped = threading.Barrier(2, timeout=10)

    def rank_main(rank, connect):
        x, backend, gate, seen = (
            nn.ParameterList([torch.zeros(1)]),
            connect(Topology.one_peer(2)),
            threading.Event(),
            [],
        )
        optimizer = tdo.decentralize(x, optim.SGD(x.parameters(), 1.0), backend, overlap=4, codec=None, rescale=False)
        transfer = backend.transfer
        for step in range(1, 10):
            if step == 4:
                backend.transfer = lambda *args: gate.wait(10) and transfer(*args)
            if step == 8:
                stepped.wait()  # both have taken seven steps, and the message of the fourth has not left
                gate.set()
            x[0].grad = torch.full((1,), -2.0 * rank * (step == 1))
            optimizer.step()
            seen.append(x[0].item())
        optimizer.state_dict()
        return seen

    assert threads(2, rank_main) == [[0] * 7 + [1] * 2, [2] * 7 + [1] * 2]


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "inner"), [(2, "sgd"), (5, "adamw"), (16, "sgd"), (50, "sgd"), (50, "adamw")])
def test_no_lag_diverges_at_a_constant_rate(lag, inner):
    stack, optimizer = start(inner=inner, overlap=lag)
    train(stack, optimizer, 300)
    apart = optimizer.consensus_error()
    train(stack, optimizer, 500)
    with optimizer.mean_model():
        assert min(accuracies(stack, optimizer)) > 0.9
    assert optimizer.consensus_error() < 2 * apart


@pytest.mark.parametrize("variant", mostly_slow(["budget", "late", "late budget", "spdo"], "late"))
def test_what_the_user_sets_stands_and_what_is_frozen_stays_while_a_message_is_under_way(variant):
    stack, optimizer = start(**{**VARIANTS[variant], "inner": "adamw"})
    first, last = stack.module[0].weight, stack.module[3].weight
    train(stack, optimizer, 25)
    frozen, before = first.requires_grad_(False).clone(), optimizer.bytes_sent
    train(stack, optimizer, 25)
    assert first.equal(frozen) and optimizer.bytes_sent - before < 0.8 * before
    first.requires_grad_()
    train(stack, optimizer, 11)
    last.data[:, 0] = 3
    train(stack, optimizer, 1)
    resumed = start(**{**VARIANTS[variant], "inner": "adamw"})
    resumed[1].load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(train(stack, optimizer, 5), train(*resumed, 5), rtol=0, atol=0)
    assert not first.equal(frozen) and (last[:, 0] - 3).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("options", ["budget", "rare", "late", "late and exact"])
def test_join_keeps_the_others_learning(options):
    def rank_main(rank, connect):
        stack, optimizer = start(connect(Topology.one_peer(3)), **VARIANTS[options])
        with optimizer.join():
            train(stack, optimizer, (150, 157, 150)[rank])
        with optimizer.mean_model():
            return accuracies(stack, optimizer)[0]

    assert min(threads(3, rank_main)) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("faults", [tdo.Faults(absences=[(1, 30, 80)]), tdo.Faults(lose=0.3)], ids=["away", "lossy"])
@pytest.mark.parametrize("graph", [Topology.one_peer(4), Topology.ring(4)], ids=repr)
def test_a_budget_outlives_faults(graph, faults):
    stack, optimizer = start(tdo.InProcessBackend(graph, faults), bits=0.5, overlap=2)
    train(stack, optimizer, 250)
    assert min(accuracies(stack, optimizer)) > 0.8


@pytest.mark.slow
def test_a_run_goes_on_under_another_budget():
    stack, optimizer = start(bits=1.5)
    train(stack, optimizer, 50)
    stack, thrifty = start(bits=0.4, slow_momentum=0.5)
    thrifty.load_state_dict(optimizer.state_dict())
    train(stack, thrifty, 100)
    assert 8 * (thrifty.bytes_sent - optimizer.bytes_sent) <= 0.4 * 9866 * 100 and min(accuracies(stack, thrifty)) > 0.8


@pytest.mark.parametrize("options", [{"codec": tdo.Modulo()}, {"bits": 30.0}], ids=str)
def test_a_released_state_moves_to_the_modulo_code_when_asked_to_and_drops_its_references(options, pins2):
    scenario = DECENTRALIZED["four"]
    (pin,) = torch.load(pins2 / "states" / "decentralize-four.pt", weights_only=True)
    run = replace(scenario, options=options).start(tdo.InProcessBackend(scenario.topology))
    run.optimizer.load_state_dict(pin["state"])
    saved, mean = run.values().mean(0), run.follow(scenario.following)["last"].mean(0)
    assert (mean - pin["last"].mean(0)).norm() < 0.3 * (saved - pin["last"].mean(0)).norm()
    assert not any(key.startswith("copy/") for key in run.optimizer.state_dict()["workers"]["0"])


@pytest.mark.parametrize("workers", [2, 32])
def test_the_default_holds_about_one_model_however_many_workers_there_are(workers):
    stack, optimizer = start(tdo.InProcessBackend(Topology.one_peer(workers)), inner="sgd")
    train(stack, optimizer, 6)
    own = optimizer.state_dict()["workers"]["0"]
    assert sum(rows.nbytes for key, rows in own.items() if key not in ("x", "inner")) < 1.1 * 4 * 9866


def over_gloo(rank):
    stack, optimizer = start(tdo.DistributedBackend(Topology.one_peer(3)), bits=0.5, overlap=2)
    train(stack, optimizer, 200)
    optimizer.state_dict()
    return accuracies(stack, optimizer)[0], 8 * optimizer.backend.wire_bytes, optimizer.waiting


@pytest.mark.slow
def test_a_budget_over_gloo():
    for rank, (accuracy, bits, waiting) in enumerate(spawn(3, over_gloo)):
        assert accuracy > 0.75 and bits < 0.5 * 9866 * 200 and 0 <= waiting.share < 1 and rank not in waiting.seconds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 0}, "above 0"),
        ({"bits": float("nan")}, "finite"),
        ({"bits": True}, "above 0"),
        ({"bits": "fast"}, '"auto"'),
        ({"bits": [(3, 1.0, 1)]}, "start at step 0"),
        ({"bits": [(0, 1.0, 1)], "overlap": 2}, "drop overlap"),
        ({"bits": 1, "codec": None}, "drop one of them"),
        ({"bits": 1, "codec": tdo.Quantize()}, "drop one of them"),
        ({"slow_momentum": 1}, "below 1"),
        ({"overlap": -1}, "at least 0"),
        ({"overlap": 1.5}, "whole number"),
        ({"overlap": 2, "method": tdo.SPDO, "local_steps": 4}, "needs method=DecentralizedSGD"),
        ({"bits": 0.2, "method": tdo.SPDO, "local_steps": 2}, "raise local_steps"),
        ({"bits": 2, "method": tdo.SPDO, "local_steps": 4, "backend": Topology.ring(4)}, "cycle of matchings"),
        ({"bits": 2, "gossip": tdo.ChebyshevGossip(2), "backend": Topology.ring(4)}, "drop gossip"),
    ],
)
def test_mistakes_are_explained(options, message):
    graph = options.get("backend", Topology.one_peer(4))
    with pytest.raises(ValueError, match=message):
        start(**{**options, "backend": tdo.InProcessBackend(graph)})


@pytest.mark.parametrize("options", [{"bits": 1.0}, {"codec": tdo.Modulo()}], ids=str)
def test_a_closure_has_no_budget(options):
    with pytest.raises(ValueError, match="is for the local_steps style"):
        tdo.SPDO([torch.zeros(3, 1, requires_grad=True)], tdo.InProcessBackend(Topology.ring(3)), **options)


def test_sgds_steps_shorten_with_the_root_of_the_lag():
    stack, optimizer = start(model=lambda: nn.Linear(1, 1), inner="sgd", overlap=4)
    before = stack.module.weight.detach().clone()
    stack.module.weight.grad = torch.ones_like(before)
    optimizer.step()
    torch.testing.assert_close(before - stack.module.weight.detach(), torch.full_like(before, 0.05 / 2))


@pytest.mark.slow
def test_a_run_under_auto_goes_on_under_a_fixed_budget():
    stack, optimizer = start(inner="sgd", bits="auto")
    train(stack, optimizer, 20)
    stack, fixed = start(inner="sgd", bits=0.5)
    fixed.load_state_dict(optimizer.state_dict())
    train(stack, fixed, 150)
    assert 8 * (fixed.bytes_sent - optimizer.bytes_sent) <= 0.5 * 9866 * 150 and min(accuracies(stack, fixed)) > 0.8


def test_two_workers_share_a_lone_bias_too():
    stack, optimizer = start(tdo.InProcessBackend(Topology.one_peer(2)), lambda: nn.Linear(64, 10), "sgd")
    train(stack, optimizer, 100)
    assert stack.module.bias.diff(dim=0).abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"overlap": 2}, {"bits": 0.2}], ids=str)
def test_parameters_that_are_trained_in_turns_all_travel_however_the_messages_fall(options):
    stack, optimizer = start(**options)
    train(stack, optimizer, 1)

    def alternate():
        for k in (0, 3):
            stack.module[k].requires_grad_(optimizer.steps % 2 == k % 2)

    train(stack, optimizer, 240, alternate)
    assert min(accuracies(stack, optimizer)) > 0.7


@pytest.mark.slow
def test_the_drift_is_stable_where_a_worker_meets_its_neighbour_seldom():
    stack, optimizer = start(tdo.InProcessBackend(Topology.star(8)), inner="sgd", codec=tdo.Modulo())
    train(stack, optimizer, 500)
    assert min(accuracies(stack, optimizer)) > 0.8


@pytest.mark.slow
def test_several_exchanges_with_one_peer_stay_within_the_budget():
    stack, optimizer = start(tdo.InProcessBackend(Topology.one_peer(2)), bits=1.0, gossip=tdo.PlainGossip(2))
    train(stack, optimizer, 100)
    assert 8 * optimizer.bytes_sent <= 9866 * 100 and min(accuracies(stack, optimizer)) > 0.8


@pytest.mark.slow
def test_an_ample_budget_sends_what_the_default_does():
    torch.testing.assert_close(train(*start(bits=50), 30), train(*start(), 30), rtol=0, atol=0)


@pytest.mark.parametrize("drift_gain", [0.0, 0.1])
def test_under_slow_momentum_the_workers_mean_follows_a_plain_loop(drift_gain):
    x, random = torch.zeros(4, 3, dtype=torch.float64, requires_grad=True), torch.Generator().manual_seed(0)
    backend = tdo.InProcessBackend(Topology.one_peer(4))
    optimizer = tdo.DecentralizedSGD([x], backend, lr=0.1, drift_gain=drift_gain, slow_momentum=0.5)
    mean = trail = torch.zeros(3, dtype=torch.float64)
    for _ in range(50):
        x.grad = 1 + torch.randn(4, 3, generator=random, dtype=torch.float64)
        optimizer.step()
        mean = mean - 0.1 * x.grad.mean(0)
        mean = mean + 0.5 * (mean - trail) / 20
        trail = trail + (mean - trail) / 20
    torch.testing.assert_close(x.detach().mean(0), mean, rtol=0, atol=1e-12)


def test_a_kept_copy_of_the_moments_serves_as_well_as_reading_them_again(monkeypatch):
    def moments(kept_share):
        monkeypatch.setattr(outbox, "_KEPT_MOMENTS", kept_share)
        stack, optimizer = start(bits=1.5)
        for step in range(12):
            for p in stack.parameters():
                p.grad = torch.randn(p.shape, generator=torch.Generator().manual_seed(step))
            optimizer.step()
        return [optimizer.state[p]["exp_avg_sq"] for p in stack.parameters()]

    torch.testing.assert_close(moments(1), moments(0), rtol=0, atol=0)


@pytest.mark.slow
def test_factored_moments_lead_to_the_workers_mean_where_that_has_rank_one():
    stack, optimizer = start(model=lambda: nn.Linear(64, 64, bias=False), bits=1.5)
    weight, random = stack.module.weight, torch.Generator().manual_seed(0)
    common = torch.linspace(1, 4, 64)[:, None] * torch.linspace(1, 9, 64)
    own = 2 * torch.rand(2, 64, 64, generator=random)
    weight.grad = (common * torch.cat([own, 2 - own])).sqrt()
    optimizer.param_groups[0]["lr"] = 0
    for _ in range(200):
        optimizer.step()
    moments = optimizer.state[weight]["exp_avg_sq"] / (1 - 0.999**200)
    assert optimizer.tuning["rank"] and (moments / common - 1).abs().mean() < 0.12  # unshared, it is 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "steps"),
    [({"codec": None, "overlap": 2}, (4, 11, 24)), ({"bits": 2.0, "method": tdo.SPDO, "local_steps": 4}, (8, 40, 80))],
    ids=["late", "tracked"],
)
def test_ranks_may_leave_a_join_at_any_step_within_the_budget(options, steps):
    def rank_main(rank, connect):
        stack, optimizer = start(connect(Topology.one_peer(3)), **options)
        with optimizer.join():
            train(stack, optimizer, steps[rank])
        return optimizer.steps, 8 * optimizer.bytes_sent / 9866 / optimizer.steps

    taken, sent = zip(*threads(3, rank_main), strict=True)
    assert len(set(taken)) == 1 and max(sent) <= options.get("bits", 64)


@pytest.mark.slow
@pytest.mark.parametrize("graph", [Topology.one_peer(2), Topology.star(6)], ids=repr)
def test_a_run_without_a_budget_goes_on_under_one(graph):
    stack, optimizer = start(tdo.InProcessBackend(graph), codec=tdo.Quantize())
    train(stack, optimizer, 30)
    stack, thrifty = start(tdo.InProcessBackend(graph), bits=1.0)
    thrifty.load_state_dict(optimizer.state_dict())
    train(stack, thrifty, 100)
    with thrifty.mean_model():
        assert min(accuracies(stack, thrifty)) > 0.85


def test_a_run_that_has_kept_quantize_loads_under_that_name_too():
    stack, first = start(codec=tdo.Quantize())
    train(stack, first, 5)
    runs = [start(), start(codec=tdo.Quantize())]
    runs[0][1].load_state_dict(first.state_dict())
    runs[1][1].load_state_dict(runs[0][1].state_dict())
    torch.testing.assert_close([train(*run, 5) for run in runs], [train(stack, first, 5)] * 2, rtol=0, atol=0)
