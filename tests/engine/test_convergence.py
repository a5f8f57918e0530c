"""``optimizer.converged``: the tolerance, the rounding floor, and that asking changes nothing."""

import pytest
import torch
from cases import CASES, GRAPH, L1
from ranks import threads

import torchdecopt as tdo


def until_done(problem, optimizer, tolerance, rounds=400):
    while not (answer := optimizer.converged(problem, tolerance)) and optimizer.rounds < rounds:
        optimizer.step(problem)
    return answer


@pytest.mark.parametrize(("name", "prox"), [("accelerated-spdo", False), ("dcatalyst-sonata", True)])
def test_it_stops_near_the_optimum_and_leaves_the_run_as_it_was(name, prox, optima):
    options = {"prox": tdo.prox.L1(L1)} if prox else {}
    asked, plain = (CASES[name].build(tdo.InProcessBackend(GRAPH), **options) for _ in range(2))
    answer = until_done(*asked, 1e-7)
    assert answer.status == "converged" and 1e-9 < answer.grad_norm <= 1e-7
    assert (asked[0].rows().mean(0) - optima[prox]).abs().max() < 1e-5
    for _ in range(asked[1].rounds):
        plain[1].step(plain[0])
    assert asked[0].rows().equal(plain[0].rows()) and asked[1].grad_evals == plain[1].grad_evals


@pytest.mark.slow
def test_all_ranks_stop_together_at_the_rounding_floor(optima):
    def rank(rank, connect):
        problem, optimizer = CASES["accelerated-spdo"].build(connect(GRAPH), torch.float32)
        answer = until_done(problem, optimizer, 0)
        assert (problem.rows() - optima[False]).abs().max() < 2e-6
        return answer, optimizer.rounds

    (answer, rounds), other = threads(2, rank)
    assert answer.status == "rounding_floor" and rounds < 100 and other == (answer, rounds)


@pytest.mark.slow
def test_a_method_that_settles_beside_the_optimum_is_not_at_the_floor():
    case = CASES["spdo"]
    problem, _ = case.build(backend := tdo.InProcessBackend(GRAPH))
    answer = until_done(problem, tdo.DecentralizedSGD([problem.x], backend, lr=0.5), 1e-6, rounds=600)
    assert answer.status == "running" and answer.grad_norm > 1e-4
