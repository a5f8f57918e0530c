"""The best of the SPDO paper's grid (its Table 3) for each curve of its Figure 1, by the last gradient norm.

The search changes one setting at a time, on the first 2500 images. It is then continued with the smaller M that the
paper's Figure 3 prefers.
"""

import math
from functools import cache, partial

import torch
from common import parser, row, search
from headline import build

STEP, LAM, M = "inner.lr", "method.lam", "gossip.steps"
SHARED = {STEP: [0.05, 0.01, 0.005, 0.001], M: [10, 20, 30]}
GRIDS = {
    "gradient_tracking": SHARED,
    "inexact_pdo": {**SHARED, LAM: [1, 10]},
    "inexact_accelerated_sonata": {
        **SHARED,
        "method.base.lam": [1, 10],
        "method.inner_rounds": [1, 2, 3, 4, 5],
        "method.delta": [0.1, 1, 10],
    },
    "spdo": {**SHARED, LAM: [1, 10]},
    "accelerated_spdo": {**SHARED, LAM: [1, 10]},
}
START = {STEP: 0.05, M: 10, LAM: 1, "method.base.lam": 1, "method.inner_rounds": 3, "method.delta": 1}


@cache
def last_gradient(*overrides):
    job = build(*overrides)
    first = job.evaluator.measure()["grad_norm"]
    while job.method.exchanges < 2000:
        job.round()
        if job.method.rounds % 20 == 0 and not job.evaluator.measure()["grad_norm"] < 10 * first:
            return math.inf
    return job.evaluator.measure()["grad_norm"]


def measure(fixed, budget=None, **setting):
    return last_gradient(*fixed.split(), *(f"{key}={value}" for key, value in setting.items()))


def main():
    root = parser(__doc__).parse_args().root
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    row("L2", "inner steps", "method", "the table's best", "gradient norm", "with a smaller M", "gradient norm")
    for l2 in (0.01, 0.0):
        for steps in (10, "null"):
            for method, axes in list(GRIDS.items())[steps == "null" :]:  # gradient tracking always takes 10
                own = f"method=spdo_paper/{method} problem.l2={l2} inner.steps={steps}"
                run = partial(measure, f"experiment=spdo_fig1 dataset.root={root} dataset.limit=2500 {own}")
                best = search(run, axes, {key: START[key] for key in axes}, math.inf, together=1)
                smaller = best | search(partial(run, **best), {M: [1, 3, *axes[M]]}, best, math.inf)
                row(l2, steps, method, best, run(**best), smaller[M], run(**smaller))


if __name__ == "__main__":
    main()
