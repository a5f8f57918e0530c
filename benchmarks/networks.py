"""Neural networks: `decentralize` against all-reduce and its cheaper rivals, on the same minibatches.

Every method's step size is tuned on seed 0, by factors of 2 until both neighbours are worse. Its other settings are
tuned at that step size, on unlike shards and with a round on every 20th step. The fp16 hook and the rows marked "no
tuning" take all-reduce's step size instead, as a user would. The table then gives the held-out loss and accuracy of the
mean model over three seeds.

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
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import budgeted
import numpy as np
import rivals
import torch
from common import row
from tasks import OPTIMIZERS, TASKS, Language, add_data_options, evaluate, loss_of, schedule

import torchdecopt as tdo

SMALL = [name for name, task in TASKS.items() if not task.pretrained and name not in OPTIMIZERS]
RARE = 20
OUTER = [{"outer": pair} for pair in ((0.7, 0.9), (0.4, 0.9), (1.0, 0.5))]
BUDGET = "budget"  # as many steps between rounds as match the bytes of Quantize(3), which the default stays below


def options_of(quantize=None, **options):
    """For ``decentralize``. ``quantize`` is the width of a ``Quantize`` codec."""
    return options if quantize is None else {**options, "codec": tdo.Quantize(quantize)}


def ours(stack, optimizer, **settings):
    backend = tdo.InProcessBackend(tdo.Topology.one_peer(stack.workers))
    return tdo.decentralize(stack, optimizer, backend, **options_of(**settings))


# name: (how to build it, its settings, further settings to tune among, whether its step size is tuned)
METHODS = {
    "all-reduce": (rivals.AllReduce, {}, [{}], True),
    "decentralize, no tuning": (ours, {}, [{}], False),
    "with overlap, no tuning": (ours, {"overlap": True}, [{}], False),
    **{f"with overlap={lag}, no tuning": (ours, {"overlap": lag}, [{}], False) for lag in (2, 4, 8, 16)},
    "with 3 bits, no tuning": (ours, {"quantize": 3}, [{}], False),
    "with 3 bits and overlap, no tuning": (ours, {"overlap": True, "quantize": 3}, [{}], False),
    "with 2 bits, no tuning": (ours, {"quantize": 2}, [{}], False),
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
    """Returns the loss, the accuracy, bits per parameter and step, a curve of (MB, loss, accuracy) and CPU seconds."""
    start = time.process_time()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the momentum of dead units would slow everything down
    task = TASKS[run["task"]](data, run["shards"] == "iid", run["seed"], run.get("workers"))
    task.steps = round(task.steps * run["length"] * run.get("stretch", 1))
    torch.manual_seed(run["seed"])
    model = task.model()
    stack = tdo.WorkerStack(model, task.workers, vectorize=not task.pretrained)
    inputs, _ = next(task.batches())
    with torch.no_grad():
        quick, plain = task.outputs(copy.deepcopy(stack), inputs), copy.deepcopy(stack)(inputs)
        torch.testing.assert_close(quick, plain, atol=task.tolerance, rtol=0)
    total_loss = torch.compile(
        loss_of, dynamic=False, disable=type(task) is not Language and run["task"] not in OPTIMIZERS
    )  # there it saves a third of the time
    inners = task.optimizers(stack, run["lr"])
    build = {**vars(rivals), **vars(budgeted), "ours": ours}[run["build"]]
    optimizers = [build(stack, inner, **run["settings"]) for inner in inners]
    factor = schedule(task.steps, run["length"] > 1 or not task.decays, task.warm_up)
    schedulers = [torch.optim.lr_scheduler.LambdaLR(inner, factor) for inner in inners]
    with_modes = [own for own, inner in zip(optimizers, inners, strict=True) if hasattr(inner, "eval")]
    curve = []
    drawn = (run["task"], run["shards"], run["seed"], run.get("workers")) == ("language", "unlike", 0, None)
    try:
        for step, (inputs, targets) in enumerate(task.batches(), 1):
            stack.zero_grad()
            for own in with_modes:
                own.train()
            loss = total_loss(task.outputs, stack, inputs, targets)
            if not loss.isfinite():
                raise FloatingPointError
            loss.backward()
            for own in (*optimizers, *schedulers):
                own.step()
            sent = sum(own.bytes_sent for own in optimizers)
            if step == task.steps or (drawn and step in [task.steps * k // 25 for k in (1, 3, 8, 15)]):
                for own in with_modes:
                    own.eval()
                mean = {name: rows.float().mean(0) for name, rows in stack.module.state_dict().items()}
                curve.append((sent / 1e6, *evaluate(task, model, mean)))
    except FloatingPointError:
        return {"loss": math.inf, "accuracy": 0.0, "bits": math.nan, "curve": curve}
    per_byte = 8 / task.steps / sum(p.numel() for p in model.parameters())
    result = {"loss": curve[-1][1], "accuracy": curve[-1][2], "bits": per_byte * sent, "curve": curve}
    if hasattr(optimizers[0], "bytes_broadcast"):
        result["broadcast"] = per_byte * optimizers[0].bytes_broadcast
    return result | {"seconds": round(time.process_time() - start, 1)}


def figures(results):
    """The loss and the accuracy over seeds, as text."""
    losses, accuracies = (np.array([result[key] for result in results]) for key in ("loss", "accuracy"))
    return f"{losses.mean():.3f} ± {losses.std():.3f}", f"{accuracies.mean():.1f} ± {accuracies.std():.1f}"


class NotCachedError(LookupError):
    """A study without a pool was asked for a run that has not been made."""


class Study:
    """One task with one kind of shards. Its methods may be worked on from several threads."""

    lock = threading.Lock()

    def __init__(self, args, pool, done, task, shards, workers, length):
        self.args, self.pool, self.done, self.task, self.shards = args, pool, done, task, shards
        self.workers, self.length = workers, length

    def result(self, build, settings, lr, seed=0, stretch=1):
        name = getattr(build, "__name__", build)
        run = {"task": self.task, "shards": self.shards, "length": self.length, "build": name}
        run |= {"settings": settings, "lr": round(lr, 8), "seed": seed}
        run |= {"workers": self.workers} if self.workers else {}
        run |= {"stretch": float(stretch)} if stretch != 1 else {}
        key = json.dumps(run, sort_keys=True)
        with self.lock:
            if new := key not in self.done:
                if self.pool is None:
                    raise NotCachedError(key)
                self.done[key] = self.pool.submit(train, self.args, run)
        if new:
            result = self.done[key].result()
            with self.args.results.open("a") as file:
                file.write(json.dumps({"run": run, **result}) + "\n")
        return self.done[key] if isinstance(self.done[key], dict) else self.done[key].result()

    def best_lr(self, build, settings, lr):
        while True:
            best = min((lr, lr / 2, 2 * lr), key=lambda rate: (self.result(build, settings, rate)["loss"], rate))
            if best == lr or best < 1e-6:
                return lr
            lr = best

    def stretch_needed(self, plan, shortfall, longest):
        """The multiple of the schedule at which a result's ``shortfall`` is zero; ``None`` if it exceeds ``longest``.

        It is interpolated between two schedules, of which one is twice as long as the other.
        """

        def short(stretch):
            return shortfall(self.result(*plan, stretch=stretch))

        stretch = 1
        while short(stretch) < 0:
            stretch /= 2
        while short(stretch) > 0 and stretch < longest:
            stretch *= 2
        if short(stretch) >= 0:
            return None if short(stretch) else stretch
        return stretch / 2 ** (short(stretch) / (short(stretch) - short(stretch / 2)))

    def tuned(self, name):
        """How to build a method, its settings and its step size."""
        if self.length > 1:  # as tuned for the usual run
            return self.like(length=1).tuned(name)
        build, settings, choices, own_lr = METHODS[name]
        if not own_lr:
            return build, settings, self.tuned("all-reduce")[2]
        if self.shards == "iid":
            _, settings, lr = self.like(shards="unlike").tuned(name)
        elif settings.get("every") == BUDGET:
            _, settings, lr = self.tuned(name.replace("our bytes", "every 20th"))
            once = (
                32 if build is rivals.NoLoCo else rivals.ring_all_reduce(self.workers or TASKS[self.task].workers, 32)
            )
            settings = {
                **settings,
                "every": math.floor(once / self.result(*self.tuned("with 3 bits, no tuning"))["bits"]),
            }
        else:
            lr = self.best_lr(build, settings | choices[0], TASKS[self.task].lr)
            settings = min(
                (settings | choice for choice in choices), key=lambda own: self.result(build, own, lr)["loss"]
            )
        return build, settings, self.best_lr(build, settings, lr)

    def like(self, **changes):
        vars(other := copy.copy(self)).update(changes)
        return other

    def cells(self, name):
        build, settings, lr = self.tuned(name)
        results = [self.result(build, settings, lr, seed) for seed in range(self.args.seeds)]
        shown = ", ".join([f"lr {lr:g}", *(f"{key} {value}" for key, value in settings.items() if build is not ours)])
        return self.task, self.shards, name, shown, f"{results[0]['bits']:.2f}", *figures(results)


def figure(study, names, path):
    """Seed 0's held-out loss against the bytes that a worker has sent."""
    import matplotlib.pyplot as plt

    plot, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for name in names:
        megabytes, losses, _ = zip(*study.result(*study.tuned(name))["curve"], strict=True)
        ax.semilogx(megabytes, losses, "o-", markersize=4, label=name)
    ax.set(xlabel="MB sent per worker", ylabel="held-out bits per byte")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    plot.savefig(path, dpi=100)


def add_study_options(arguments):
    add_data_options(arguments)
    arguments.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".jsonl"))


@contextmanager
def studies(args, tasks, kinds_of_shards, workers=None, length=1, cached=False):
    """A study for each task and kind of shards, on one pool of processes, or on none if only ``cached`` runs count."""
    lines = map(json.loads, args.results.read_text().splitlines() if args.results.exists() else ())
    done = {json.dumps(line.pop("run"), sort_keys=True): line for line in lines}
    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(1 << 32), MALLOC_MMAP_MAX_="0")  # fewer page faults
    with nullcontext() if cached else ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn")) as pool:
        yield [Study(args, pool, done, task, shards, workers, length) for task in tasks for shards in kinds_of_shards]


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_study_options(arguments)
    arguments.add_argument("--tasks", nargs="+", default=SMALL, choices=list(TASKS))
    arguments.add_argument("--shards", nargs="+", default=["unlike", "iid"], choices=["unlike", "iid"])
    arguments.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS), metavar="NAME")
    arguments.add_argument("--workers", type=int, help="in place of the task's own number")
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--length", type=int, default=1, help="above 1: so many times the steps, at a constant rate")
    arguments.add_argument("--figure", type=Path, help="of the language task with unlike shards, which must come first")
    args = arguments.parse_args()
    with studies(args, args.tasks, args.shards, args.workers, args.length) as chosen:
        row("task", "shards", "method", "settings", "bits per parameter and step", "loss", "accuracy")
        with ThreadPoolExecutor(len(chosen) * len(args.methods)) as threads:
            for cells in [threads.submit(study.cells, name) for study in chosen for name in args.methods]:
                row(*cells.result())
        if args.figure:
            figure(chosen[0], args.methods, args.figure)


if __name__ == "__main__":
    main()
