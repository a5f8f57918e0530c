"""The inner solver that keeps its pairs, against BFGS's dense update and closed forms."""

import copy

import pytest
import torch
from cases import CASES, GRAPH, Logistic

import torchdecopt as tdo
from torchdecopt.solvers import closure_solvers
from torchdecopt.solvers.subproblem import Subproblem

DOUBLE = {"dtype": torch.float64}


def posed(gradient, centre, lam, pairs=None, curvature=1.0):
    memory, zeros = torch.full((len(centre), 1), curvature, **DOUBLE), torch.zeros_like(centre)
    return Subproblem(centre, gradient(centre, None), zeros, lam, gradient, None, None, memory, 2.2e-16, pairs=pairs)


def test_a_step_is_that_of_bfgs_from_the_last_pairs_with_the_lam_in_force():
    generator = torch.Generator().manual_seed(0)
    roots, centres = torch.randn(2, 9, 7, generator=generator, **DOUBLE), torch.randn(2, 2, 7, generator=generator)
    hessians, points = roots.mT @ roots / 20, []

    def gradient(x, active):
        points.append(x)
        return (hessians @ x[..., None])[..., 0]

    first = posed(gradient, centres[0].double(), 1.0)
    tdo.LBFGS(3, steps=5).solve(first, True)
    steps, before = torch.stack(points).diff(dim=0)[-3:], copy.deepcopy(first.pairs)
    second = posed(gradient, centres[1].double(), 0.3, first.pairs)
    found = tdo.LBFGS(3, steps=1).solve(second, False).x
    assert first.pairs.vectors.equal(before.vectors)
    for worker, eye in enumerate([torch.eye(7, **DOUBLE)] * 2):
        ss = steps[:, worker]
        ys = ss @ (hessians[worker] + 0.3 * eye)
        inverse = eye * (ss[-1] @ ys[-1]) / (ys[-1] @ ys[-1])
        for s, y in zip(ss, ys, strict=True):
            left = eye - s.outer(y) / (s @ y)
            inverse = left @ inverse @ left.T + s.outer(s) / (s @ y)
        torch.testing.assert_close(found[worker], second.centre[worker] - inverse @ second.centre_gradient[worker])


@pytest.mark.parametrize("gradient", [torch.tanh, torch.sinh, lambda x: x + 1.5 * x.sin()])
def test_flat_steep_and_concave_stretches_do_not_throw_it_off(gradient):
    problem = posed(lambda x, active: gradient(x), torch.tensor([[9.0, -4.0]], **DOUBLE), 1e-3, curvature=1e-3)
    solution = tdo.LBFGS(steps=200, stop=tdo.AbsoluteTolerance(1e-10)).solve(problem, True)
    assert problem.slope(solution.x, solution.gradient).norm() < 1e-10 and solution.x.abs().max() < 6


@pytest.mark.slow
def test_the_default_needs_fewer_gradients_than_barzilai_borwein():
    generator, costs = torch.Generator().manual_seed(0), []
    roots = (torch.randn(30, 10, generator=generator) + 0.1 * torch.randn(5, 30, 10, generator=generator)).double()
    roots *= torch.logspace(-1, 0, 10)
    hessians, backend = roots.mT @ roots, tdo.InProcessBackend(GRAPH)
    for inner in (None, tdo.BarzilaiBorwein()):
        x = torch.ones(5, 10, requires_grad=True, **DOUBLE)
        optimizer = tdo.SPDO([x], backend, inner=inner)
        while x.norm() > 1e-8 and optimizer.rounds < 300:
            optimizer.step(lambda x=x: setattr(x, "grad", (hessians @ x.detach()[..., None])[..., 0]))
        costs.append(optimizer.grad_evals)
        assert x.norm() <= 1e-8
    assert costs[0] < 0.7 * costs[1]


@pytest.mark.parametrize(("room", "options"), [(3000, {}), (10**6, {"prox": tdo.prox.L1(0.01)})])
def test_the_default_is_barzilai_borwein_where_pairs_do_not_fit_or_there_is_a_prox(room, options, monkeypatch):
    monkeypatch.setattr(closure_solvers, "_PAIR_BYTES", room)
    runs = [
        CASES["sonata"].build(tdo.InProcessBackend(GRAPH), inner=i, **options) for i in (None, tdo.BarzilaiBorwein())
    ]
    for problem, optimizer in runs:
        for _ in range(4):
            optimizer.step(problem)
    assert runs[0][0].rows().equal(runs[1][0].rows()) and "lbfgs/vectors" not in runs[0][1].state_dict()["workers"]["0"]


def test_a_prox_and_another_memory_are_refused():
    problem = Logistic(backend := tdo.InProcessBackend(GRAPH), torch.float64)
    optimizer = tdo.SONATA([problem.x], backend, inner=tdo.LBFGS(4), prox=tdo.prox.L1(0.1))
    with pytest.raises(ValueError, match="LBFGS cannot apply a prox; use BarzilaiBorwein"):
        optimizer.step(problem)
    with pytest.raises(tdo.CheckpointError, match=r"has LBFGS\(memory=4\), this optimizer has LBFGS\(memory=10\)"):
        tdo.SONATA([problem.x], backend, inner=tdo.LBFGS()).load_state_dict(optimizer.state_dict())
