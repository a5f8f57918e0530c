"""On the headline problem: the time of the app's gradient, what the simulation adds to it, and the peak memory."""

import resource
import statistics
import time

import torch
from common import parser, row
from headline import build
from torch.nn.functional import cross_entropy, linear


def solve(job):
    """Returns the seconds of the rounds, and of the gradients within them."""
    backward, spent = job.workload.backward, {"rounds": 0.0, "gradients": 0.0}

    def timed(name, function, *args):
        start = time.perf_counter()
        result = function(*args)
        spent[name] += time.perf_counter() - start
        return result

    while job.evaluator.measure()["grad_norm"] > 1e-4:
        job.workload.backward = lambda *args: timed("gradients", backward, *args)
        timed("rounds", job.round)
        job.workload.backward = backward
    return spent


def ratios(work):
    """The time of all workers' gradients, over that of one read of the data and of a per-worker autograd loop."""
    weight, bias = (p.detach()[0].clone().requires_grad_() for p in work.stack.parameters())
    inputs = work.shards.inputs.flatten(1)

    def plain():
        for x, y in zip(inputs.split(work.sizes), work.shards.targets.split(work.sizes), strict=True):
            loss = cross_entropy(linear(x, weight, bias), y) + 0.005 * (weight.square().sum() + bias.square().sum())
            torch.autograd.grad(loss, (weight, bias))

    samples = []
    for _ in range(25):
        marks = [time.perf_counter()]
        for function in (work.backward, inputs.sum, plain):
            function()
            marks.append(time.perf_counter())
        samples.append([(marks[1] - marks[0]) / (marks[k + 1] - marks[k]) for k in (1, 2)])
    return map(statistics.median, zip(*samples, strict=True))


if __name__ == "__main__":
    overrides = "workers=25", "dataset=mnist", f"dataset.root={parser(__doc__).parse_args().root}"
    job = build(*overrides)
    spent, peak = solve(job), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row("seconds", "over their gradients", "peak GB")
    row(spent["rounds"], spent["rounds"] / spent["gradients"], peak)
    row("samples", "gradient over one read", "over a plain autograd loop")
    row("MNIST", *ratios(job.workload))
    row("standardised, so with no zeros", *ratios(build(*overrides, "dataset.standardize=true").workload))
