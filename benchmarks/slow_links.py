"""Wall time to the headline accuracy on a ring of four ranks, over links with several delays. Needs root.

Each method's rounds are counted beforehand in one process, so the timed runs hold no evaluation. There the rivals
are tuned too, for the least time at each delay. An exact average takes the two hops that the ring allows.
"""

import json
import math
import os
import sys
import tempfile
import time
from functools import partial

import torch
import torch.distributed as dist
from common import Softmax, cost, lbfgs, mnist, parser, row, search
from hosts import hosts

import torchdecopt as tdo
from torchdecopt.experiment.tasks.products import products

RANKS = 4
RING = tdo.Topology.ring(RANKS)
CUBE = tdo.Topology.one_peer(RANKS)  # the same ring, as two matchings
STEPS = [2 ** (k / 2) for k in range(-8, 4)]
OPTIMIZERS = {
    "Accelerated-SPDO": lambda p, b, mu: tdo.AcceleratedSPDO(p, b, mu=mu),
    "Mudag": lambda p, b, mu, lr, steps, factor: tdo.Mudag(p, b, lr, mu * factor, tdo.ChebyshevGossip(steps)),
    "Gradient tracking": lambda p, b, mu, lr, steps, messages: tdo.GradientTracking(
        p, b, lr, tdo.ChebyshevGossip(steps), messages=messages
    ),
}
AXES = {
    "Mudag": {"lr": STEPS, "steps": [1, 2, 3], "factor": [0.5, 1, 1.5, 2, 3]},
    "Gradient tracking": {"lr": STEPS, "steps": [1, 2, 3], "messages": [1, 2]},
    "DDP with Nesterov": {"lr": STEPS, "momentum": [0.74, 0.78, 0.82, 0.85, 0.88, 0.91]},
}
START = {"lr": 0.5, "steps": 2, "factor": 1, "messages": 2, "momentum": 0.85}


class Sparse(Softmax):
    """With the app's kernels, which all methods here use."""

    def __init__(self, root, rows=range(RANKS)):
        images, labels = mnist(root)
        super().__init__(images.flatten(1) / 255, labels, RANKS, 0.1)
        self.features = [products(self.features[k : k + 1]) for k in rows]
        self.targets, self.x = self.targets[rows], self.x[rows]

    def value_and_gradient(self, x):
        logits = torch.cat([kernel.outputs(own[None]) for kernel, own in zip(self.features, x, strict=True)])
        logs = logits.contiguous().log_softmax(1)
        errors, size = logs.exp() - self.targets, logs.shape[2]
        gradient = torch.cat([kernel.gradient(own[None]) for kernel, own in zip(self.features, errors, strict=True)])
        loss = -(logs * self.targets).sum((1, 2), dtype=torch.float64) / size
        return loss + self.mu / 2 * x.double().square().sum((1, 2)), gradient / size + self.mu * x

    def gradient(self, x):
        return self.value_and_gradient(x)[1]

    def quasi_newton(self, mean, memory):
        """The gradient norms of L-BFGS, given a function that averages the workers' rows."""

        def function(point):
            x = torch.from_numpy(point).float().view(self.x.shape[1:]).expand_as(self.x)
            loss, gradient = self.value_and_gradient(x)
            both = mean(torch.cat([loss[:, None], gradient.flatten(1)], 1))
            return float(both[0]), both[1:].numpy()

        return lbfgs(function, self.x[0].detach().flatten().double().numpy() * 0, memory, 1e-4)


def nesterov_steps(task, budget, lr, momentum):
    x = torch.zeros_like(task.x[0], requires_grad=True)
    optimizer = torch.optim.SGD([x], lr, momentum, nesterov=True)
    for step in range(int(min(budget, 500))):
        x.grad = task.gradient(x.detach().expand_as(task.x)).mean(0)
        if x.grad.norm() <= 1e-4:
            return step
        optimizer.step()
    return math.inf


def plans(root, delays):
    """For each delay and method, the settings and the rounds that they need."""
    task, clock, runs = Sparse(root), time.perf_counter(), {}
    for _ in range(20):
        task.gradient(task.x)
    gradient_seconds = (time.perf_counter() - clock) / 20

    def seconds(name, delay, budget, **settings):
        """By a model: the gradients, and a delay for each exchange."""
        hops = settings.get("steps", 1) * settings.get("messages", 1)
        most, key = budget / (gradient_seconds + hops * delay), (name, *settings.values())
        if key not in runs or (math.isinf(runs[key][0]) and runs[key][1] < most):
            optimizer = OPTIMIZERS[name](task.restart(), tdo.InProcessBackend(RING), task.mu, **settings)
            reached = math.isfinite(cost(task, optimizer, min(most, 2000) * hops, every=1 if name == "Mudag" else 10))
            runs[key] = optimizer.rounds if reached else math.inf, most
        return runs[key][0] * (gradient_seconds + hops * delay)

    def tuned(name, measure):
        return search(measure, AXES[name], {key: START[key] for key in AXES[name]}, math.inf)

    ours = OPTIMIZERS["Accelerated-SPDO"](task.restart(), tdo.InProcessBackend(RING), task.mu)
    cost(task, ours, 2000)
    counts = {memory: len(task.quasi_newton(lambda rows: rows.mean(0), memory)) for memory in (10, 20, 50)}
    memory, nesterov = min(counts, key=counts.get), tuned("DDP with Nesterov", partial(nesterov_steps, task))
    fixed = {
        "Accelerated-SPDO": ({}, ours.rounds),
        "L-BFGS on exact averages": ({"memory": memory}, counts[memory]),
        "DDP with Nesterov": (nesterov, nesterov_steps(task, 500, **nesterov)),
    }
    for delay in delays:
        best = {name: tuned(name, partial(seconds, name, delay / 1e3)) for name in ("Mudag", "Gradient tracking")}
        yield delay, fixed | {name: (own, runs[name, *own.values()][0]) for name, own in best.items()}


class Local(torch.nn.Module):
    """One rank's loss, as a module whose backward pass is the hand-written gradient."""

    def __init__(self, task):
        super().__init__()
        self.task, self.x = task, torch.nn.Parameter(torch.zeros_like(task.x[0]))

    def forward(self):
        return (self.x * self.task.gradient(self.x.detach()[None])[0]).sum()


def timed(function):
    dist.barrier()
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def with_optimizer(task, name, settings, rounds):
    model = module = Local(task)
    if name in OPTIMIZERS:
        optimizer = OPTIMIZERS[name](model, tdo.DistributedBackend(RING), task.mu, **settings)
    else:
        model = torch.nn.parallel.DistributedDataParallel(module)
        optimizer = torch.optim.SGD(model.parameters(), **settings, nesterov=True)

    def closure():
        optimizer.zero_grad()
        model().backward()

    def error():
        dist.all_reduce(mean := module.x.detach() / RANKS)
        dist.all_reduce(gradient := task.gradient(mean[None]) / RANKS)
        return gradient.norm()

    seconds = timed(lambda: [optimizer.step(closure) for _ in range(rounds)])[1]
    while error() > 1e-4:  # a self-tuned run can part from its simulation by rounding
        seconds, rounds = seconds + timed(lambda: optimizer.step(closure))[1], rounds + 1
    return getattr(optimizer, "grad_evals", rounds), getattr(optimizer, "exchanges", "–"), seconds, error()


def with_lbfgs(task, memory):
    backend = tdo.DistributedBackend(CUBE)
    errors, seconds = timed(lambda: task.quasi_newton(lambda rows: backend.mix(rows[0], tdo.PlainGossip(2)), memory))
    return len(errors), backend.exchanges, seconds, errors[-1]


def worker(root, folder, rank):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    task = Sparse(root, [rank])
    for name, (settings, rounds) in json.loads(os.environ["PLAN"]).items():
        found = with_lbfgs(task, **settings) if "memory" in settings else with_optimizer(task, name, settings, rounds)
        if rank == 0:
            row(name, settings, *found[:-1], float(found[-1]))
    dist.destroy_process_group()


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--delays", type=float, nargs="+", default=[0, 5, 20, 100], help="in milliseconds")
    args = arguments.parse_args()
    if "PLAN" in os.environ:
        return worker(args.root, os.environ["FOLDER"], int(os.environ["RANK"]))
    for delay, plan in list(plans(args.root, args.delays)):
        row(f"{delay:g} ms each way", "settings", "gradients", "exchanges", "seconds", "gradient norm")
        with tempfile.TemporaryDirectory() as folder, hosts(RANKS, delay / 1e3) as start:
            env = {"PLAN": json.dumps(plan), "FOLDER": folder}
            ranks = [start(r, [sys.executable, *sys.argv], {**env, "RANK": str(r)}) for r in range(RANKS)]
            assert not any(rank.wait(timeout=1800) for rank in ranks)


if __name__ == "__main__":
    main()
