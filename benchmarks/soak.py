"""The main methods stay at the optimum for 5000 rounds after they have arrived. Fails if one drifts."""

import sys
from pathlib import Path

import torch
from common import row

import torchdecopt as tdo

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from cases import CASES, GRAPH

FLOAT64 = ("spdo", "accelerated-spdo", "accelerated-spdo-fixed", "accelerated-spdo-convex", "sonata")
RUNS = [
    *((name, torch.float64, 1e-10) for name in (*FLOAT64, "dcatalyst-sonata", "gradient-tracking")),
    *((name, torch.float32, 2e-5) for name in ("accelerated-spdo-no-mu", "extra", "mudag")),
]
ARRIVED, ROUNDS = 300, 5300


def iterates(name, dtype, rounds):
    problem, optimizer = CASES[name].build(tdo.InProcessBackend(GRAPH), dtype)
    for _ in range(rounds):
        optimizer.step(problem)
        yield problem.rows()
    assert optimizer.grad_evals < 8 * rounds


def main():
    torch.set_num_threads(1)
    *_, optimum = iterates("spdo", torch.float64, ARRIVED)  # which the tests hold against scikit-learn's
    row("method", "dtype", "largest error", "bound")
    for name, dtype, bound in RUNS:
        error = float((torch.stack(list(iterates(name, dtype, ROUNDS))[ARRIVED:]) - optimum).abs().max())
        row(name, dtype, error, bound)
        assert error < bound


if __name__ == "__main__":
    main()
