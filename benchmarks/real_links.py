"""Seconds to all-reduce's held-out loss on four ranks, over gloo between network namespaces. Run as root.

First, in one process, each method is tuned as in networks.py, and its schedule is doubled until it reaches that loss;
the steps that it needs are interpolated. Then 40 of its steps are timed on each link. With --whole, all of them are,
and the loss that they reach is shown.
"""

import argparse
import json
import math
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import networks
import rivals
import torch
import torch.distributed as dist
from common import row
from hosts import hosts
from tasks import TASKS, evaluate, schedule
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.utils import parameters_to_vector

import torchdecopt as tdo

RANKS, WARM_UP, TIMED, LONGEST = 4, 20, 40, 8
LEFT_OUT = (" bits", "overlap=", "(SPDO), no tuning")
METHODS = [name for name in networks.METHODS if not any(words in name for words in LEFT_OUT)]
LINKS = ["20:10", "20:100", "1:100", "1:1000", "0:100", "0:1000", "0:0"]


def steps_needed(study, name):
    """A method's class, settings, step size and steps; no steps if a schedule 8 times as long is not enough."""
    build, settings, lr = plan = study.tuned(name)
    target = study.result(*study.tuned("all-reduce"))["loss"]
    stretch = study.stretch_needed(plan, lambda result: result["loss"] - target, LONGEST)
    return build.__name__, settings, lr, stretch and round(stretch * TASKS[study.task].steps)


class OverGloo:
    """A rival that averages models, as one rank of it would: on a flat copy, by real messages."""

    def __init__(self, build, model, optimizer, settings):
        self.params, self.optimizer, self.workers = list(model.parameters()), optimizer, RANKS
        self.flat = parameters_to_vector(self.params).detach()
        self.rival = build(self, optimizer, **settings)
        self.rival.mean, self.rival.pair_mean = self.mean, self.pair_mean

    def parameters(self):
        return [self.flat]

    @torch.no_grad()
    def step(self):
        self.optimizer.step()
        self.rival.steps += 1
        if self.rival.steps % self.rival.every == 0:
            self.flat.copy_(parameters_to_vector(self.params))
            self.rival.after()
            for p, values in zip(self.params, self.flat.split([p.numel() for p in self.params]), strict=True):
                p.copy_(values.view_as(p))

    def mean(self, x):
        dist.all_reduce(total := x / RANKS)
        return total

    def pair_mean(self, x, matrix):
        (peer,) = set(matrix[dist.get_rank()].nonzero().flatten().tolist()) - {dist.get_rank()}
        for work in [dist.irecv(theirs := torch.empty_like(x), peer), dist.isend(x, peer)]:
            work.wait()
        return (x + theirs) / 2


def prepared(build, model, optimizer, settings):
    """The module to call, and what to step."""
    if build == "ours":
        return model, tdo.decentralize(model, optimizer, **networks.options_of(**settings))
    if "every" in settings:
        return model, OverGloo(getattr(rivals, build), model, optimizer, settings)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    if build == "HalfPrecision":
        wrapped.register_comm_hook(None, default_hooks.fp16_compress_hook)
    if build == "PowerSGD":
        state = powerSGD_hook.PowerSGDState(None, settings["rank"], start_powerSGD_iter=10)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    return wrapped, optimizer


def worker(args, rank, folder):
    torch.set_flush_denormal(True)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    task, results = TASKS[args.task](args, False, 0, RANKS), {}
    for name, (build, settings, lr, steps) in json.loads(Path(folder, "plan.json").read_text()).items():
        torch.manual_seed(0)
        task.steps, model = steps, task.model()
        own = task.optimizer(model.parameters(), lr)
        scheduler = torch.optim.lr_scheduler.LambdaLR(own, schedule(steps, warm_up=task.warm_up))
        module, optimizer = prepared(build, model, own, settings)
        period = settings.get("every", 1)
        first, count = (0, steps) if args.whole else (WARM_UP, period * math.ceil(TIMED / period))
        for step, (inputs, targets) in enumerate(islice(task.batches(), first + count)):
            if step == first:
                dist.barrier()
                start = time.perf_counter()
            own.zero_grad()
            torch.nn.functional.cross_entropy(module(inputs[rank]), targets[rank]).backward()
            optimizer.step()
            scheduler.step()
        seconds = (time.perf_counter() - start) * steps / count
        if build == "ours":
            optimizer.state_dict()  # waits for a message that is under way
        results[name] = f"{seconds:.3g}"
        if args.whole:
            mean = {key: value.float() / RANKS for key, value in model.state_dict().items()}
            for value in mean.values():
                dist.all_reduce(value)
            results[name] += f" (loss {evaluate(task, model, mean)[0]:.3f})"
    Path(folder, f"{rank}.json").write_text(json.dumps(results))
    dist.barrier()
    dist.destroy_process_group()


def measure(plan, link):
    delay, rate = map(float, link.split(":"))
    with tempfile.TemporaryDirectory() as folder, hosts(RANKS, delay / 1e3, rate * 1e6 / 8) as start:
        Path(folder, "plan.json").write_text(json.dumps(plan))
        ranks = [start(r, [sys.executable, *sys.argv], {"FOLDER": folder, "RANK": str(r)}) for r in range(RANKS)]
        assert not any(rank.wait(timeout=7200) for rank in ranks)
        return json.loads(Path(folder, "0.json").read_text())


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    networks.add_study_options(arguments)
    arguments.add_argument("--task", default="language", choices=list(TASKS))
    arguments.add_argument("--methods", nargs="+", default=METHODS, choices=list(networks.METHODS), metavar="NAME")
    arguments.add_argument("--links", nargs="*", default=LINKS, help="ms each way : Mbit/s, with 0 for no limit")
    arguments.add_argument("--whole", action="store_true")
    args = arguments.parse_args()
    if "FOLDER" in os.environ:
        return worker(args, int(os.environ["RANK"]), os.environ["FOLDER"])
    with (
        networks.studies(args, [args.task], ["unlike"], RANKS) as (study,),
        ThreadPoolExecutor(len(args.methods)) as threads,
    ):
        plan = dict(zip(args.methods, threads.map(lambda name: steps_needed(study, name), args.methods), strict=True))
        print(f"to a loss of {study.result(*study.tuned('all-reduce'))['loss']:.3f}")
    times = [measure({name: own for name, own in plan.items() if own[3]}, link) for link in args.links]
    row("method", "settings", "steps", *(f"seconds at {link}" for link in args.links))
    for name, (_, settings, lr, steps) in plan.items():
        row(name, {"lr": lr, **settings}, steps or "not reached", *(found.get(name, "–") for found in times))


if __name__ == "__main__":
    main()
