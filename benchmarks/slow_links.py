"""Wall time to the headline accuracy on four ranks, over links with 20 ms of delay each way.

Each method's rounds are counted beforehand in one process, so the timed runs hold no evaluation. The
baselines' step sizes, and Nesterov's momentum, are tuned there on 6000 samples.
"""

import itertools
import json
import math
import os
import sys
import tempfile
import time

import torch
import torch.distributed as dist
from common import Softmax, cost, mnist, parser, row
from hosts import hosts

import torchdecopt as tdo

RANKS = 4
RING = tdo.Topology.ring(RANKS)


def load(root, limit=None):
    images, labels = mnist(root)
    return Softmax(images[:limit].flatten(1) / 255, labels[:limit], RANKS, 0.1)


def nesterov_steps(task, lr, momentum, budget):
    x = torch.zeros_like(task.x[0], requires_grad=True)
    optimizer = torch.optim.SGD([x], lr, momentum, nesterov=True)
    for step in range(budget):
        x.grad = task.gradient(x.detach().expand_as(task.x)).mean(0)
        if x.grad.norm() <= 1e-4:
            return step
        optimizer.step()
    return math.inf


def plan(root):
    """For each method, its settings and the rounds that it needs."""
    small, full, settings = load(root, 6000), load(root), {}
    scores = {
        (lr, m): nesterov_steps(small, lr, m, 200)
        for lr, m in itertools.product((0.4, 0.56, 0.8, 1.1), (0.78, 0.82, 0.85, 0.88))
    }
    best = min(scores, key=scores.get)
    settings["DDP with Nesterov"] = [*best, nesterov_steps(full, *best, 1000)]
    for lr in (0.8, 0.56, 0.4, 0.28, 0.2):  # the longest step that converges is the fastest
        optimizer = tdo.GradientTracking(small.restart(), tdo.InProcessBackend(RING), lr)
        if math.isfinite(cost(small, optimizer, 2 * 700 / lr, every=20)):
            break
    settings["gradient tracking"] = [lr, optimizer.rounds]
    optimizer = tdo.AcceleratedSPDO(full.restart(), tdo.InProcessBackend(RING), mu=full.mu)
    cost(full, optimizer, 2000)
    settings["Accelerated-SPDO"] = [optimizer.rounds]
    return settings


class Local(torch.nn.Module):
    """One rank's loss, as a module whose backward pass is the hand-written gradient that all methods use."""

    def __init__(self, task):
        super().__init__()
        self.task, self.x = task, torch.nn.Parameter(torch.zeros_like(task.x[0]))

    def forward(self):
        return (self.x * self.task.gradient(self.x.detach()[None])[0]).sum()


def worker(root, folder, rank):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    task = load(root)
    task.features, task.targets = (task.features[rank : rank + 1].clone(), task.targets[rank : rank + 1].clone())
    for name, (*options, rounds) in json.loads(os.environ["PLAN"]).items():
        model = module = Local(task)
        if name.startswith("DDP"):
            model = torch.nn.parallel.DistributedDataParallel(module)
            optimizer = torch.optim.SGD(model.parameters(), *options, nesterov=True)
        elif name == "gradient tracking":
            optimizer = tdo.GradientTracking(model, tdo.DistributedBackend(RING), *options)
        else:
            optimizer = tdo.AcceleratedSPDO(model, tdo.DistributedBackend(RING), mu=task.mu)

        def closure(model=model, optimizer=optimizer):
            optimizer.zero_grad()
            model().backward()

        dist.barrier()
        start = time.perf_counter()
        for _ in range(rounds):
            optimizer.step(closure)
        seconds, mean = time.perf_counter() - start, module.x.detach() / RANKS
        dist.all_reduce(mean)
        dist.all_reduce(gradient := task.gradient(mean[None]) / RANKS)
        if rank == 0:
            row(name, options, rounds, getattr(optimizer, "exchanges", "–"), seconds, float(gradient.norm()))
    dist.destroy_process_group()


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--delays", type=float, nargs="+", default=[20], help="in milliseconds")
    args = arguments.parse_args()
    if "PLAN" in os.environ:
        return worker(args.root, os.environ["FOLDER"], int(os.environ["RANK"]))
    settings = plan(args.root)
    for delay in args.delays:
        print(f"{delay:g} ms each way")
        row("method", "settings", "rounds", "exchanges", "seconds", "gradient norm")
        with tempfile.TemporaryDirectory() as folder, hosts(RANKS, delay / 1e3) as start:
            env = {"PLAN": json.dumps(settings), "FOLDER": folder}
            ranks = [start(r, [sys.executable, *sys.argv], {**env, "RANK": str(r)}) for r in range(RANKS)]
            assert not any(rank.wait(timeout=1800) for rank in ranks)


if __name__ == "__main__":
    main()
