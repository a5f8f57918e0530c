"""Workers differ in their data, and in what their scripts decide. The objective stays what the user has asked for."""

import warnings

import pytest
import torch
from digits import X, built
from ranks import threads
from torch import nn, optim

import torchdecopt as tdo

SIZES = [10_000, 1000, 100]
CENTRES = torch.tensor([[0.0, 1.0], [3.0, -2.0], [-6.0, 9.0]], dtype=torch.float64)
CURVATURES = torch.tensor([[1.0, 2.0], [2.0, 0.5], [0.5, 1.0]], dtype=torch.float64)
PAIR = tdo.Topology.one_peer(2)


def pooled_optimum(workers=(0, 1, 2)):
    pulls = (torch.tensor(SIZES)[:, None] * CURVATURES)[list(workers)]
    return (pulls * CENTRES[list(workers)]).sum(0) / pulls.sum(0)


def bowls(backend):
    model = tdo.WorkerStack(nn.ParameterList([torch.zeros(2, dtype=torch.float64)]), backend)
    x, own = model.module[0], backend.workers
    return model, x, lambda: (CURVATURES[own] * (x - CENTRES[own]).square()).sum().div(2).backward()


@pytest.mark.slow
@pytest.mark.parametrize("method", [tdo.AcceleratedSPDO, tdo.GradientTracking])
def test_with_a_closure_weights_lead_to_the_pooled_optimum(method):
    model, x, closure = bowls(backend := tdo.InProcessBackend(tdo.Topology.ring(3)))
    optimizer = method(model, backend, weight=SIZES)
    while not optimizer.converged(closure, 1e-9):
        optimizer.step(closure)
    torch.testing.assert_close(x.detach().mean(0), pooled_optimum(), rtol=0, atol=1e-7)


def test_the_weights_are_among_the_workers_that_remain():
    model, x, closure = bowls(backend := tdo.InProcessBackend(tdo.Topology.ring(3), tdo.Faults(absences=[(0, 3, 999)])))
    optimizer = tdo.SPDO(model, backend, local_steps=2, inner=tdo.TorchSolver(optim.SGD, lr=0.1), weight=SIZES)
    for _ in range(300):
        optimizer.zero_grad()
        optimizer.step(closure)
    torch.testing.assert_close(x.detach()[1], pooled_optimum([1, 2]), rtol=0, atol=1e-4)


def weighted_steps(backend, kind, weight, steps, **options):
    model, x, closure = bowls(backend)
    optimizer = tdo.decentralize(model, kind([x], 0.05), backend, weight=weight, **options)
    scheduler = optim.lr_scheduler.LinearLR(optimizer, 1, 0, 400)
    for _ in range(steps):
        optimizer.zero_grad()
        closure()
        gradient = x.grad.clone()
        optimizer.step(), scheduler.step()
        assert x.grad.equal(gradient)
    return x.detach()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"), [(optim.SGD, {}), (optim.Adam, {}), (optim.Adam, {"local_steps": 8})], ids=str
)
def test_with_minibatch_steps_weights_lead_there_too_and_each_rank_gives_its_own(kind, options):
    graph = tdo.Topology.one_peer(3)
    found = weighted_steps(tdo.InProcessBackend(graph), kind, SIZES, 400, **options)
    torch.testing.assert_close(found.mean(0), pooled_optimum(), rtol=0, atol=0.03)
    ranks = threads(3, lambda rank, connect: weighted_steps(connect(graph), kind, SIZES[rank], 9, **options))
    torch.testing.assert_close(
        torch.stack(ranks), weighted_steps(tdo.InProcessBackend(graph), kind, SIZES, 9, **options)
    )


@pytest.mark.parametrize(
    ("weight", "message"), [(5, "each of 3"), ([1, 2, -1], "at least 0"), ([0, 0, 0], "is 0"), ("abc", "each of 3")]
)
def test_bad_weights_are_explained(weight, message):
    model, _, _ = bowls(backend := tdo.InProcessBackend(tdo.Topology.ring(3)))
    with pytest.raises(ValueError, match=message):
        tdo.SPDO(model, backend, weight=weight)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.append(nn.Linear(3, 3, bias=False)), r"Only rank 1 has 2\.weight"),
        (
            lambda m: m.__setitem__(1, nn.Linear(3, 4)),
            r"shapes, at 1\.weight: rank 0 has \(3, 3\), rank 1 has \(4, 3\)",
        ),
        (lambda m: m[1].double(), r"dtypes, at 1\.weight"),
        (lambda m: m[1].bias.requires_grad_(False), r"requires_grad flags, at 1\.bias"),
        (lambda m: m.__setitem__(0, nn.Linear(5, 3)), r"frozen parameter shapes, at 0\.weight"),
        (lambda m: 7, "rank 0 has no weight"),
    ],
)
def test_a_mismatch_names_what_differs(change, message):
    def rank_main(rank, connect):
        model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
        options = {"weight": 7} if rank and isinstance(change(model), int) else {}
        with pytest.raises(tdo.MismatchError, match=message):
            tdo.decentralize(model, optim.SGD(model[1:].parameters(), 0.1), connect(PAIR), **options)
        return True

    assert all(threads(2, rank_main))


@pytest.mark.parametrize("options", [{}, pytest.param({"overlap": 2}, marks=pytest.mark.slow)], ids=str)
def test_a_rank_that_lowers_its_rate_alone_still_counts_and_is_told_and_resumes_exactly(options):
    def rank_main(rank, connect, resume):
        x = nn.ParameterList([torch.zeros(64)])
        optimizer = tdo.decentralize(
            x, optim.SGD(x.parameters(), 0.2), connect(tdo.Topology.ring(4)), codec=None, **options
        )
        for step in range(70):
            optimizer.param_groups[0]["lr"] = rate = 2e-4 if rank == 3 and step > 5 else 0.2
            x[0].grad = x[0].detach() - rank
            optimizer.step()
            assert optimizer.param_groups[0]["lr"] == rate
            if resume and step in (11, 22):
                optimizer.load_state_dict(optimizer.state_dict())
        optimizer.state_dict()
        return x[0].detach()

    with pytest.warns(UserWarning, match="learning rate is 1e.03 times that of rank 3"):
        found, resumed = (torch.stack(threads(4, rank_main, resume)) for resume in (False, True))
    assert found.mean() == pytest.approx(1.5, abs=0.03) and found.equal(resumed)  # without rank 3 it is 1


def test_a_new_optimizer_goes_on_from_the_mean_unless_the_weights_were_set():
    def rank_main(rank, connect, steps, setters):
        model = built(lambda: nn.Linear(1, 1, bias=False))
        nn.init.zeros_(model.weight)
        for epoch in range(2):
            optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 1), connect(PAIR), local_steps=4)
            for _ in range(steps * (1 - epoch)):
                model.weight.grad = torch.full((1, 1), -2.0 * rank)
                optimizer.step()
            with optimizer.mean_model():
                pass
            if rank in setters and not epoch:
                model.load_state_dict({"weight": torch.full((1, 1), 9.0 + rank)})
        return model.weight.item()

    with warnings.catch_warnings(action="error"):
        assert threads(2, rank_main, 3, []) == [3, 3]
        assert threads(2, rank_main, 4, []) == pytest.approx([4, 4])
        assert threads(2, rank_main, 4, [0]) == [9, 9]
    with pytest.warns(UserWarning, match="drops what only the others have learnt"):
        assert threads(2, rank_main, 4, [0, 1]) == [9, 9]


def test_ranks_that_draw_the_same_batches_are_told():
    def rank_main(rank, connect, starts):
        model = nn.Linear(64, 1)
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(tdo.Topology.one_peer(3)))
        model(X[starts[rank] :: 50]).sum().backward()
        optimizer.step()

    with pytest.warns(UserWarning, match="workers 0 and 2 have the very same gradient.*DistributedSampler"):
        threads(3, rank_main, [0, 1, 0])
    with warnings.catch_warnings(action="error"):
        threads(3, rank_main, [0, 1, 2])


def test_the_batches_are_compared_even_if_the_first_steps_overflow():
    def rank_main(rank, connect):
        model, scaler = nn.Linear(64, 1), torch.amp.GradScaler("cpu", init_scale=2.0**124)
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR))
        for _ in range(8):
            optimizer.zero_grad()
            scaler.scale(model(X[:100]).sum()).backward()
            scaler.step(optimizer)
            scaler.update()
        return scaler.get_scale()

    with pytest.warns(UserWarning, match="workers 0 and 1 have the very same gradient"):
        assert threads(2, rank_main) == [2.0**121] * 2  # the bias's gradient is 100, so three steps have overflowed


def test_weights_do_not_lengthen_the_steps_of_a_rank_that_is_left_alone_in_a_join():
    def rank_main(rank, connect):
        x, backend = nn.ParameterList([torch.zeros(1)]), connect(tdo.Topology.one_peer(3))
        optimizer = tdo.decentralize(
            x, optim.SGD(x.parameters(), 0.8), backend, weight=SIZES[rank], codec=None, drift_gain=0
        )
        with optimizer.join():
            for _ in range(2 if rank else 30):
                x[0].grad = x[0].detach() - 2 - rank
                optimizer.step()
        return x[0].item()

    assert threads(3, rank_main) == pytest.approx([2] * 3, abs=1e-4)


@pytest.mark.parametrize(("rates", "message"), [((0, 0), "no longer counts"), ((0.1, 1e-4), "differ in group 1")])
def test_rates_that_no_factor_can_mend_are_reported(rates, message):
    def rank_main(rank, connect):
        x = nn.ParameterList([torch.zeros(1), torch.zeros(1)])
        groups = [{"params": [p], "lr": lr} for p, lr in zip(x, rates if rank else (0.1, 0.01), strict=True)]
        optimizer = tdo.decentralize(x, optim.SGD(groups), connect(PAIR), codec=None)
        for _ in range(12):
            x[0].grad, x[1].grad = torch.ones(2, 1) + rank
            optimizer.step()

    with pytest.warns(UserWarning, match=message):
        threads(2, rank_main)
