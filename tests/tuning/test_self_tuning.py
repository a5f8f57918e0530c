"""Self-tuning and the diagnostic, on ridge regression with a known solution and known Hessians."""

import numpy as np
import pytest
import torch

import torchdecopt as tdo

METHODS = {
    "spdo": tdo.SPDO,
    "accelerated_spdo": tdo.AcceleratedSPDO,
    "sonata": tdo.SONATA,
    "dcatalyst": lambda *args: tdo.DCatalyst(tdo.SONATA(*args)),
}


class Ridge:
    def __init__(self, scale=1.0, stretch=1.0, identical=False):
        rng = np.random.default_rng(0)
        a = rng.normal(size=(1 if identical else 8, 12, 6)) * np.geomspace(0.2, 1, 6) * stretch
        self.hessians = scale * torch.from_numpy(a.swapaxes(-1, -2) @ a / 12).expand(8, 6, 6).clone()
        self.moments = scale * stretch * torch.from_numpy(rng.normal(size=(8, 6)))
        self.x = torch.zeros(8, 6, dtype=torch.float64, requires_grad=True)
        self.backend = tdo.InProcessBackend(tdo.Topology.ring(8))

    def __call__(self):
        self.x.grad = (self.hessians @ self.x.detach()[..., None])[..., 0] - self.moments

    def solve(self, optimizer, rounds=600):
        exact = torch.linalg.solve(self.hessians.mean(0), self.moments.mean(0))
        for _ in range(rounds):
            optimizer.step(self)
            if (self.x - exact).norm() < 1e-8 * exact.norm():
                return optimizer.exchanges
        pytest.fail("no convergence")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "exchanges"), [("spdo", 176), ("accelerated_spdo", 236), ("sonata", 208), ("dcatalyst", 168)]
)
def test_the_self_tuned_costs_stay_near_or_below_those_of_the_first_release(name, exchanges):
    problem = Ridge()
    assert problem.solve(METHODS[name]([problem.x], problem.backend)) <= 1.03 * exchanges


@pytest.mark.slow
def test_dcatalyst_catches_a_runaway_over_a_base_whose_step_keeps_changing():
    problem = Ridge()
    optimizer = tdo.DCatalyst(tdo.SONATA([problem.x], problem.backend, surrogate="linear"))
    for _ in range(20):
        optimizer.step(problem)
    before = optimizer.tuning["inner_rounds"]
    problem.hessians *= 40
    assert problem.solve(optimizer, rounds=2000) and optimizer.tuning["inner_rounds"] > before


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_scales_do_not_matter(name):
    costs, lams = [], []
    for scale, stretch in ((1, 1), (1e3, 1), (1e-3, 1), (1, 255)):
        problem = Ridge(scale, stretch)
        costs.append(problem.solve(optimizer := METHODS[name]([problem.x], problem.backend)))
        lams.append(optimizer.tuning["lam"] / (scale * stretch**2))
    assert costs[0] == costs[1] == costs[2] and lams[1:3] == pytest.approx([lams[0]] * 2)
    assert costs[3] < 1.3 * costs[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_recovers_from_a_lam_that_is_far_too_small(name):
    problem = Ridge()
    optimizer = METHODS[name]([problem.x], problem.backend)
    for _ in range(5):
        optimizer.step(problem)
    problem.hessians *= torch.tensor([300.0, 1, 1, 1, 1, 1, 1, 1]).view(8, 1, 1)
    assert problem.solve(optimizer, rounds=4000)


def test_similar_workers_need_fewer_exchanges():
    alike, unlike = Ridge(), Ridge()
    alike.hessians[:] = unlike.hessians.mean(0)  # the same global problem
    assert alike.solve(tdo.SPDO([alike.x], alike.backend)) < unlike.solve(tdo.SPDO([unlike.x], unlike.backend))


@pytest.mark.parametrize("name", METHODS)
def test_a_start_at_the_optimum_stays_there(name):
    problem = Ridge(identical=True)
    problem.moments.zero_()
    optimizer = METHODS[name]([problem.x], problem.backend)
    for _ in range(20):
        optimizer.step(problem)
    assert not problem.x.any()


def test_given_values_are_kept():
    problem = Ridge()
    optimizer = tdo.AcceleratedSPDO([problem.x], problem.backend, lam=0.7)
    problem.solve(optimizer)
    assert optimizer.tuning["lam"] == 0.7
    optimizer = tdo.AcceleratedSPDO([problem.x], problem.backend, gossip=tdo.FastGossip(5))
    for _ in range(20):
        optimizer.step(problem)
    assert optimizer.tuning["gossip_steps"] == 5 and optimizer.exchanges % 5 == 0


def test_only_the_check_of_the_closure_asks_for_a_gradient_twice():
    problem, seen = Ridge(), []
    optimizer = tdo.AcceleratedSPDO([problem.x], problem.backend)

    def closure():
        seen.extend((row, *problem.x[row].tolist()) for row in optimizer.pending)
        problem()

    for _ in range(25):
        optimizer.step(closure)
    assert len(set(seen)) + 8 == len(seen) == 8 * optimizer.grad_evals


def test_the_diagnostic_matches_the_hessians():
    problem = Ridge()
    found = tdo.estimate_constants([problem.x], problem.backend, problem, iterations=40)
    h = problem.hessians.numpy()
    deviations = h - h.mean(0)
    assert pytest.approx(np.linalg.norm(h.mean(0), 2), rel=1e-3) == found.L
    assert found.L_max == pytest.approx(np.linalg.norm(h, 2, (1, 2)).max(), rel=1e-3)
    assert found.beta == pytest.approx(np.linalg.norm(deviations, 2, (1, 2)).max(), rel=1e-2)
    assert found.delta == pytest.approx(np.linalg.norm((deviations @ deviations).mean(0), 2) ** 0.5, rel=1e-2)
    assert 0.5 * found.delta < tdo.sample_dissimilarity([problem.x], problem.backend, problem) <= found.delta
    assert found.spectral_gap == pytest.approx(2 / 3 * (1 - np.cos(np.pi / 4))) and not problem.x.any()
