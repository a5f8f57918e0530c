"""The best of the SPDO paper's grid (its Table 3) for each curve of its Figure 1, by the last gradient norm.

The search changes one setting at a time, on the first 2500 images. It is then continued with the smaller M that the
paper's Figure 3 prefers, while that gains a tenth: an M at the edge of stability does not carry over to other sizes.
Each trial is kept in --results, since the whole takes hours.
"""

import json
import math
from functools import partial
from pathlib import Path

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


def last_gradient(*overrides):
    job = build(*overrides)
    first = job.evaluator.measure()["grad_norm"]
    while job.method.exchanges < 2000:
        job.round()
        if job.method.rounds % 20 == 0 and not job.evaluator.measure()["grad_norm"] < 10 * first:
            return math.inf
    return job.evaluator.measure()["grad_norm"]


def measure(args, curve, budget=None, **setting):
    trial = " ".join([curve, *(f"{key}={value}" for key, value in setting.items())])
    lines = args.results.read_text().splitlines() if args.results.exists() else ()
    done = {line["trial"]: line["grad_norm"] for line in map(json.loads, lines)}
    if trial not in done:
        found = last_gradient("experiment=spdo_fig1", f"dataset.root={args.root}", "dataset.limit=2500", *trial.split())
        done[trial] = found if math.isfinite(found) else None
        with args.results.open("a") as file:
            print(json.dumps({"trial": trial, "grad_norm": done[trial]}), file=file)
    return math.inf if done[trial] is None else done[trial]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".jsonl"))
    args = arguments.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    row("L2", "inner steps", "method", "the table's best", "gradient norm", "with a smaller M", "gradient norm")
    for steps in (10, "null"):
        for l2 in (0.01, 0.0):
            for method, axes in list(GRIDS.items())[steps == "null" :]:  # gradient tracking always takes 10
                run = partial(measure, args, f"method=spdo_paper/{method} problem.l2={l2} inner.steps={steps}")
                best = search(run, axes, {key: START[key] for key in axes}, math.inf, together=1)
                smaller = best
                for fewer in (best | {M: 3}, best | {M: 1}):
                    if not run(**fewer) < 0.9 * run(**smaller):
                        break
                    smaller = fewer
                row(l2, steps, method, best, run(**best), smaller[M], run(**smaller))


if __name__ == "__main__":
    main()
