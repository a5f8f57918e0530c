"""Neural networks: `decentralize` against all-reduce and its cheaper rivals, on the same minibatches.

Every method's step size is tuned on seed 0, by factors of 2 until both neighbours are worse; so are its other
settings, at that step size. The fp16 hook and the rows marked "no tuning" take all-reduce's step size instead, as a
user would. The table then gives the held-out loss and accuracy of the mean model over three seeds.

The whole table takes hours. Each run is appended to --results, and is not repeated, so it can be made in parts.
After a change to the library, delete the lines that have "ours" as their build.
"""

import argparse
import copy
import json
import math
import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rivals
import torch
from common import row
from tasks import TASKS, add_data_options, evaluate, loss_of, schedule

import torchdecopt as tdo

RARE = 20
OUTER = [{"outer": pair} for pair in ((0.7, 0.9), (0.4, 0.9), (1.0, 0.5))]
BUDGET = "budget"  # as many steps between rounds as match the bytes of our defaults


def ours(stack, optimizer, bits=None, method=None, **options):
    backend = tdo.InProcessBackend(tdo.Topology.one_peer(stack.workers))
    options.setdefault("codec", tdo.Quantize(bits))
    return tdo.decentralize(stack, optimizer, backend, method=method and getattr(tdo, method), **options)


# name: (how to build it, its settings, further settings to tune among, whether its step size is tuned)
METHODS = {
    "all-reduce": (rivals.AllReduce, {}, [{}], True),
    "decentralize, no tuning": (ours, {}, [{}], False),
    "with overlap, no tuning": (ours, {"overlap": True}, [{}], False),
    "with 2 bits, no tuning": (ours, {"bits": 2}, [{}], False),
    "every 2nd step, no tuning": (ours, {"local_steps": 2}, [{}], False),
    "every 20th step (SPDO), no tuning": (ours, {"local_steps": RARE}, [{}], False),
    "every 20th step (SPDO)": (ours, {"local_steps": RARE}, [{}], True),
    "DDP, fp16": (rivals.HalfPrecision, {}, [{}], False),
    "DDP, PowerSGD": (rivals.PowerSGD, {}, [{"rank": rank} for rank in (2, 1, 4)], True),
    "local SGD, every 20th": (rivals.LocalSGD, {"every": RARE}, [{}], True),
    "DiLoCo, every 20th": (rivals.DiLoCo, {"every": RARE}, OUTER, True),
    "NoLoCo, every 20th": (rivals.NoLoCo, {"every": RARE}, [{}], True),
    "local SGD, our bytes": (rivals.LocalSGD, {"every": BUDGET}, [{}], True),
    "DiLoCo, our bytes": (rivals.DiLoCo, {"every": BUDGET}, OUTER, True),
    "NoLoCo, our bytes": (rivals.NoLoCo, {"every": BUDGET}, [{}], True),
}


def train(data, run):
    """Returns the loss, the accuracy, bits per parameter and step, and a curve of (MB, loss) if it is asked for."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the momentum of dead units would slow everything down
    task = TASKS[run["task"]](data, run["shards"] == "iid", run["seed"])
    task.steps *= run["length"]
    torch.manual_seed(run["seed"])
    model = task.model()
    stack = tdo.WorkerStack(model, task.workers, vectorize=True)
    inputs, _ = next(task.batches())
    torch.testing.assert_close(
        task.outputs(copy.deepcopy(stack), inputs), copy.deepcopy(stack)(inputs), atol=1e-4, rtol=0
    )
    total_loss = torch.compile(loss_of, disable=run["task"] != "language")  # there it saves a third of the time
    inner = task.optimizer(stack.parameters(), run["lr"])
    optimizer = (ours if run["build"] == "ours" else getattr(rivals, run["build"]))(stack, inner, **run["settings"])
    scheduler, curve = torch.optim.lr_scheduler.LambdaLR(inner, schedule(task.steps, run["length"] > 1)), []
    try:
        for step, (inputs, targets) in enumerate(task.batches(), 1):
            inner.zero_grad()
            loss = total_loss(task.outputs, stack, inputs, targets)
            if not loss.isfinite():
                raise FloatingPointError
            loss.backward()
            optimizer.step()
            scheduler.step()
            if step == task.steps or (run["seed"] == 0 and step in [task.steps * k // 25 for k in (1, 3, 8, 15)]):
                mean = {name: rows.float().mean(0) for name, rows in stack.module.state_dict().items()}
                curve.append((optimizer.bytes_sent / 1e6, *evaluate(task, model, mean)))
    except FloatingPointError:
        return {"loss": math.inf, "accuracy": 0.0, "bits": math.nan, "curve": curve}
    bits = 8 * optimizer.bytes_sent / task.steps / sum(p.numel() for p in model.parameters())
    return {"loss": curve[-1][1], "accuracy": curve[-1][2], "bits": bits, "curve": curve}


class Study:
    """One task with one kind of shards. Its methods may be worked on from several threads."""

    lock = threading.Lock()

    def __init__(self, args, pool, done, task, shards):
        self.args, self.pool, self.done, self.task, self.shards = args, pool, done, task, shards

    def result(self, build, settings, lr, seed=0):
        name = getattr(build, "__name__", build)
        run = {"task": self.task, "shards": self.shards, "length": self.args.length, "build": name}
        run |= {"settings": settings, "lr": round(lr, 8), "seed": seed}
        key = json.dumps(run, sort_keys=True)
        with self.lock:
            if new := key not in self.done:
                self.done[key] = self.pool.submit(train, self.args, run)
        if new:
            result = self.done[key].result()
            with self.args.results.open("a") as file:
                file.write(json.dumps({"run": run, **result}) + "\n")
        return self.done[key] if isinstance(self.done[key], dict) else self.done[key].result()

    def best_lr(self, build, settings):
        lr = TASKS[self.task].lr
        while True:
            best = min((lr, lr / 2, 2 * lr), key=lambda rate: (self.result(build, settings, rate)["loss"], rate))
            if best == lr or best < 1e-6:
                return lr
            lr = best

    def tuned(self, name):
        """How to build a method, its settings and its step size."""
        build, settings, choices, own_lr = METHODS[name]
        if settings.get("every") == BUDGET:
            once = 32 if build is rivals.NoLoCo else rivals.ring_all_reduce(TASKS[self.task].workers, 32)
            settings = {"every": math.floor(once / self.result(*self.tuned("decentralize, no tuning"))["bits"])}
        if not own_lr:
            return build, settings, self.tuned("all-reduce")[2]
        lr = self.best_lr(build, settings | choices[0])
        settings = min((settings | choice for choice in choices), key=lambda own: self.result(build, own, lr)["loss"])
        return build, settings, self.best_lr(build, settings)

    def cells(self, name):
        build, settings, lr = self.tuned(name)
        results = [self.result(build, settings, lr, seed) for seed in range(self.args.seeds)]
        losses, accuracies = (np.array([result[key] for result in results]) for key in ("loss", "accuracy"))
        shown = ", ".join([f"lr {lr:g}", *(f"{key} {value}" for key, value in settings.items() if build is not ours)])
        figures = f"{losses.mean():.3f} ± {losses.std():.3f}", f"{accuracies.mean():.1f} ± {accuracies.std():.1f}"
        return self.task, self.shards, name, shown, f"{results[0]['bits']:.2f}", *figures


def figure(study, names, path):
    """Seed 0's held-out loss against the bytes that a worker has sent."""
    import matplotlib.pyplot as plt

    plot, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for name in names:
        megabytes, losses, _ = zip(*study.result(*study.tuned(name))["curve"], strict=True)
        ax.semilogx(megabytes, losses, "o-", markersize=4, label=name)
    ax.set(xlabel="MB sent per worker", ylabel="held-out bits per byte" if study.task == "language" else "test loss")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    plot.savefig(path, dpi=100)


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_data_options(arguments)
    arguments.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    arguments.add_argument("--shards", nargs="+", default=["unlike", "iid"], choices=["unlike", "iid"])
    arguments.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS), metavar="NAME")
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--length", type=int, default=1, help="above 1: so many times the steps, at a constant rate")
    arguments.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".jsonl"))
    arguments.add_argument("--figure", type=Path, help="of the first task")
    args = arguments.parse_args()
    lines = map(json.loads, args.results.read_text().splitlines() if args.results.exists() else ())
    done = {json.dumps(line.pop("run"), sort_keys=True): line for line in lines}
    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(1 << 32), MALLOC_MMAP_THRESHOLD_=str(1 << 25))  # fewer page faults
    with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        studies = [Study(args, pool, done, task, shards) for task in args.tasks for shards in args.shards]
        row("task", "shards", "method", "settings", "bits per parameter and step", "loss", "accuracy")
        with ThreadPoolExecutor(2 * args.jobs) as threads:
            for cells in [threads.submit(study.cells, name) for study in studies for name in args.methods]:
                row(*cells.result())
        if args.figure:
            figure(studies[0], args.methods, args.figure)


if __name__ == "__main__":
    main()
