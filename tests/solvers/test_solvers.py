"""Inner solvers and proximal operators against closed forms and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso

import torchdecopt as tdo
from torchdecopt import prox
from torchdecopt.solvers.subproblem import Subproblem, norm

SOLVERS = [tdo.GradientDescent, tdo.NesterovDescent, tdo.BarzilaiBorwein]


def quadratic(operator=None, **options):
    generator = torch.Generator().manual_seed(0)
    centre, correction = torch.randn(2, 3, 6, dtype=torch.float64, generator=generator)
    curvature, counts = (
        torch.logspace(-1, 1.5, 18).double().view(6, 3).T * torch.tensor([[1], [1], [0.01]]),
        torch.zeros(3, 1),
    )

    def gradient(x, active):
        counts.add_(1 if active is None else active)
        return curvature * x

    shrink = operator and (lambda x, step: operator.apply(x, step, [(6,)]))
    memory = torch.zeros(3, 1, dtype=torch.float64)
    problem = Subproblem(
        centre, curvature * centre, correction, 0.5, gradient, shrink, None, memory, 2.2e-16, **options
    )
    exact = (0.5 * centre - correction) / (curvature + 0.5)
    return (
        problem,
        exact if operator is None else exact.sign() * (exact.abs() - operator.weight / (curvature + 0.5)).clamp(min=0),
        counts,
    )


@pytest.mark.parametrize("operator", [None, prox.L1(0.7)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_stop_at_the_rounding_floor_with_the_exact_solution(solver, operator):
    problem, exact, counts = quadratic(operator)
    solution = solver(steps=5000, stop=tdo.AbsoluteTolerance(1e-300)).solve(problem, True)
    torch.testing.assert_close(solution.x, exact, rtol=0, atol=1e-12)
    assert counts.max() < (3000 if solver is tdo.GradientDescent else 600) and not solution.unsolved.any()


@pytest.mark.parametrize(
    ("rule", "factor"),
    [
        (tdo.RelativeTolerance(0.1), 0.05),
        (tdo.PolynomialTightening(0.1), (0.5 * 0.6 / (4 * 5)) ** 0.5),
        (tdo.GeometricTightening(0.125), 0.5**3 * (16 / 17) ** 2),
    ],
)
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_worker_stops_by_the_rule(solver, rule, factor):
    problem, _, counts = quadratic(outer_round=3, inner_round=2)
    solution = solver(steps=2000, stop=rule).solve(problem, True)
    distance = norm(solution.x - problem.centre)
    torch.testing.assert_close(rule.bound(problem, distance), factor * distance)
    assert (norm(problem.slope(solution.x, solution.gradient)) <= factor * distance).all()
    assert counts[2] < counts[0]


def test_the_cap_is_reported():
    problem, _, _ = quadratic()
    assert tdo.NesterovDescent(steps=3, stop=tdo.AbsoluteTolerance(1e-12)).solve(problem, True).unsolved[0]


OPERATORS = {
    prox.L1(0.3): lambda x: 0.3 * abs(x).sum(),
    prox.ElasticNet(0.3, 2.0): lambda x: 0.3 * abs(x).sum() + x @ x,
    prox.GroupLasso(0.8): lambda x: 0.8 * np.linalg.norm(x.reshape(2, 3), axis=0).sum(),
    prox.GroupLasso(0.8, [[0, 5], [1, 2, 3]]): lambda x: 0.8 * (np.linalg.norm(x[[0, 5]]) + np.linalg.norm(x[1:4])),
    prox.Box(-0.5, 0.2): lambda x: 0 if x.min() >= -0.5 and x.max() <= 0.2 else np.inf,
    prox.NonNegative(): lambda x: 0 if x.min() >= 0 else np.inf,
    prox.L2Ball(0.7): lambda x: 0 if x @ x <= 0.49 + 1e-12 else np.inf,
}


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
@given(seed=st.integers(0, 999), step=st.floats(1e-3, 10), scale=st.sampled_from([0.0, 0.1, 1.0, 10.0]))
def test_a_prox_satisfies_its_optimality_condition(operator, seed, step, scale):
    rng, penalty = np.random.default_rng(seed), OPERATORS[operator]
    x = scale * rng.normal(size=6)
    point = operator(torch.from_numpy(x).view(2, 3), step).flatten()
    assert operator.value(point[None], [(2, 3)]).item() == pytest.approx(penalty(point.numpy()))
    point = point.numpy()
    for other in point + rng.normal(size=(50, 6)) * np.geomspace(1e-3, 1, 50)[:, None]:
        assert penalty(other) >= penalty(point) + (x - point) @ (other - point) / step - 1e-9


def regress(groups):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(4, 20, 6))
    b = a @ np.array([2, 0, 0, -1, 0, 0.5]) + 3 + 0.1 * rng.normal(size=(4, 20))
    weight, bias = (torch.zeros(4, k, dtype=torch.float64, requires_grad=True) for k in (6, 1))
    optimizer = tdo.DCatalyst(tdo.SONATA(groups(weight, bias), tdo.InProcessBackend(tdo.Topology.ring(4))))
    features, targets = torch.from_numpy(a), torch.from_numpy(b)
    for _ in range(120):
        optimizer.step(
            lambda: ((features @ weight[..., None])[..., 0] + bias - targets).square().mean(1).sum().div(2).backward()
        )
    return a.reshape(80, 6), b.ravel(), torch.cat([weight, bias], 1).detach()[0].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("operator", [prox.L1(0.2), lambda x, step: torch.nn.functional.softshrink(x, 0.2 * step)])
def test_lasso_with_a_free_bias(operator):
    a, b, found = regress(lambda weight, bias: [{"params": [weight], "prox": operator}, {"params": [bias]}])
    lasso = Lasso(0.2, tol=1e-14).fit(a, b)
    np.testing.assert_allclose(found, [*lasso.coef_, lasso.intercept_], atol=1e-9)


def test_box_constrained_least_squares():
    a, b, found = regress(lambda *params: [{"params": list(params), "prox": prox.Box(0, 1.5)}])
    np.testing.assert_allclose(found, lsq_linear(np.c_[a, np.ones(80)], b, (0, 1.5), "bvls").x, atol=1e-9)
