"""The headline problem with the defaults: exchanges, gradients, and the simulation's overhead and memory."""

import resource
import statistics
import time

import torch
from common import parser, row
from hydra import compose, initialize_config_dir
from torch.nn.functional import cross_entropy, linear

from torchdecopt.experiment.app import CONF
from torchdecopt.experiment.job import Job
from torchdecopt.experiment.ranks import backend_for


def build(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return Job(compose("config", list(overrides)), backend_for(None, 60))


def solve(job):
    """Returns the seconds of the rounds, of the gradients within them, and of the evaluations."""
    backward, spent = job.workload.backward, {"rounds": 0.0, "gradients": 0.0, "evaluations": 0.0}

    def timed(name, function, *args):
        start = time.perf_counter()
        result = function(*args)
        spent[name] += time.perf_counter() - start
        return result

    while timed("evaluations", job.evaluator.measure)["grad_norm"] > 1e-4 and job.method.exchanges < 2000:
        job.workload.backward = lambda *args: timed("gradients", backward, *args)
        timed("rounds", job.round)
        job.workload.backward = backward
    return spent


def against_a_plain_loop(work):
    """The time of all workers' gradients, over that of a per-worker autograd loop."""
    weight, bias = (p.detach()[0].clone().requires_grad_() for p in work.stack.parameters())

    def plain():
        for x, y in zip(
            work.shards.inputs.flatten(1).split(work.sizes), work.shards.targets.split(work.sizes), strict=True
        ):
            loss = cross_entropy(linear(x, weight, bias), y) + 0.005 * (weight.square().sum() + bias.square().sum())
            torch.autograd.grad(loss, (weight, bias))

    ratios = []
    for _ in range(15):
        marks = [time.perf_counter()]
        for function in (work.backward, plain):
            function()
            marks.append(time.perf_counter())
        ratios.append((marks[1] - marks[0]) / (marks[2] - marks[1]))
    return statistics.median(ratios)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--methods", nargs="+", default=["accelerated_spdo", "dcatalyst_sonata", "spdo", "sonata"])
    arguments.add_argument("--seeds", type=int, default=3)
    args = arguments.parse_args()
    row("method", "seed", "exchanges", "gradients", "MB", "seconds", "over its gradients", "with evaluations")
    for method in args.methods:
        for seed in range(args.seeds):
            job = build(f"method={method}", "workers=25", "dataset=mnist", f"dataset.root={args.root}", f"seed={seed}")
            spent, cost = solve(job), job.method
            ratios = [(spent["rounds"] + extra) / spent["gradients"] for extra in (0, spent["evaluations"])]
            row(method, seed, cost.exchanges, cost.grad_evals, cost.bytes_sent / 1e6, spent["rounds"], *ratios)
            ratio = against_a_plain_loop(job.workload) if not seed and method == args.methods[0] else None
            if ratio:
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
                closing = (
                    f"gradients over a plain autograd loop: {ratio:.2f}; peak memory of the first run: {peak:.2f} GB"
                )
    print(closing)


if __name__ == "__main__":
    main()
