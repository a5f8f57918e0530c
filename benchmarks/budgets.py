"""Held-out loss against bits: `decentralize(bits=...)` and the rivals for slow links, on unlike shards.

A budget is all that a worker sends, in bits per trained parameter and step. Ours takes all-reduce's step size, and is
not tuned. Each rival is tuned at each budget on seed 0: its step size by factors of 2 and its own settings along
their ladders, one at a time, until no move gains 0.1%. A search starts from the result at the neighbouring budget.
The table gives the mean model's held-out loss and accuracy over three seeds. "Broadcast" is what a rival would send
if one upload reached all peers; budgeted.py says how bytes are counted.

The README's figure is --cached --tasks vision language encoder lora --figure docs/images/budgets.png.
The whole table takes days of one core, most of them for the pretrained models. Each run is appended to --results and
is not repeated, as in networks.py.
"""

import argparse
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import budgeted
import numpy as np
from common import row
from networks import NotCachedError, add_study_options, figures, ours, studies

BUDGETS = [0.05, 0.15, 0.5, 1.5]
UNITS = {
    "language": "bits per byte",
    "vision": "nats",
    "batch-norm": "nats",
    "encoder": "nats",
    "lora": "nats per token",
}
GAIN = 0.001

# name: (its class, the settings to start from, a ladder for each setting)
RIVALS = {
    "SparseLoCo": (
        budgeted.SparseLoCo,
        [
            {"every": 5, "outer_lr": 0.5, "decay": 0.95, "over_senders": True},
            {"every": 5, "outer_lr": 2.0, "decay": 0.95, "over_senders": False},
        ],
        {
            "every": [1, 2, 5, 10, 25, 50, 125, 250],
            "outer_lr": [2.0**k for k in range(-5, 6)],
            "decay": [0.0, 0.5, 0.8, 0.95, 0.99, 1.0],
            "over_senders": [False, True],
        },
    ),
    "DeMo": (
        budgeted.DeMo,
        [{"value_bits": bits, "decay": 0.999} for bits in (16, 2)],
        {"value_bits": [2, 16], "decay": [0.7, 0.9, 0.97, 0.99, 0.999, 1.0]},
    ),
    "DiLoCo": (
        budgeted.StreamingDiLoCo,
        [{"outer_lr": lr, "momentum": momentum, "fragments": 3} for lr, momentum in ((0.4, 0.9), (1.0, 0.5))],
        {
            "outer_lr": [0.1, 0.2, 0.4, 0.7, 1.0, 1.5, 2.0, 3.0],
            "momentum": [0.0, 0.5, 0.7, 0.9, 0.95],
            "fragments": [1, 3, 9],
        },
    ),
}
OURS = {"default": {}, "ours": {}, "slow": {"slow_momentum": 0.5}}
LABELS = {
    "DiLoCo": "Streaming DiLoCo",
    "default": "decentralize",
    "ours": "decentralize(bits=...)",
    "slow": "with slow_momentum=0.5",
}
UNLIMITED = ["all-reduce", "default"]
METHODS = ["all-reduce", *OURS, *RIVALS]
GROUPS = {"ours": ["default", "ours"], "rivals": list(RIVALS)}


def moved(point, key, direction, ladders):
    """The next point along one setting, or None past the end of its ladder."""
    if key == "lr":
        return point | {"lr": point["lr"] * 2**direction} if point["lr"] * 2**direction > 1e-7 else None
    ladder = ladders[key]
    if not 0 <= (place := ladder.index(point[key]) + direction) < len(ladder):
        return None
    near = point | {key: ladder[place]}
    # A mean over the senders is several times as large as one over all, so the outer step size makes up for it.
    for _ in range(2 if key == "over_senders" else 0):
        near = moved(near, "outer_lr", -direction, ladders) or near
    return near


def descend(loss, point, ladders):
    """A coordinate search from ``point``. Where the loss is infinite, it lowers the step size."""
    while True:
        start = point
        for key in ("lr", *ladders):
            for direction in (-1, 1):
                before = point
                while (near := moved(point, key, direction, ladders)) and (
                    loss(near) < (1 - GAIN) * loss(point) or (loss(point) == math.inf and near["lr"] < point["lr"])
                ):
                    point = near
                if point != before:
                    break
        if point == start:
            return point


def distance(task, budget):
    """In budgets, from the one at which the task's searches start."""
    return BUDGETS.index(budget) - BUDGETS.index(0.15 if task == "encoder" else 0.5)


def tuned(study, name, budget):
    """How to build a method, its settings and its step size."""
    build, settings, lr = study.tuned("all-reduce")
    if name == "all-reduce":
        return build, settings, lr
    if name in OURS:
        return ours, ({"bits": budget} if budget else {}) | OURS[name], lr
    build, starts, ladders = RIVALS[name]

    def run(point):
        return build, {"bits": budget} | {key: point[key] for key in ladders}, point["lr"]

    def loss(point):
        found = study.result(*run(point))["loss"]
        return found if math.isfinite(found) else math.inf

    if away := distance(study.task, budget):
        _, settings, lr = tuned(study, name, BUDGETS[BUDGETS.index(budget) - (1 if away > 0 else -1)])
        starts = [{key: settings[key] for key in ladders}]
    while build is budgeted.DeMo and not away and lr > 0.004:  # sign descent has no use for SGD's step sizes
        lr /= 2
    return run(descend(loss, min((start | {"lr": lr} for start in starts), key=loss), ladders))


def measured(study, name, budget):
    """A cell's settings as text and its seeds' results, or as many of them as there are."""
    shown, results = "–", []
    try:
        _, settings, lr = chosen = tuned(study, name, budget)
        for seed in range(study.args.seeds):
            results.append(study.result(*chosen, seed))
            shown = ", ".join([f"lr {lr:g}", *(f"{key} {value}" for key, value in settings.items() if key != "bits")])
    except NotCachedError:
        pass
    except ValueError as error:
        if name not in OURS:
            raise
        print(f"{study.task} at {budget} bits: {error}", file=sys.stderr)
        shown = "refused"
    return shown, results


def mean(results, key):
    return np.mean([result.get(key, math.nan) for result in results])


def figure(table, path):
    """For each task, the held-out loss against the bits that were sent. A bar is the seeds' standard deviation."""
    import matplotlib.pyplot as plt

    tasks = list(dict.fromkeys(task for task, _, _ in table))
    columns = min(len(tasks), 2)
    rows = math.ceil(len(tasks) / columns)
    size = max(7, 3.6 * columns), 0.6 + 3 * rows
    plot, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for task, ax in zip(tasks, axes.flat, strict=False):
        for colour, name in enumerate(["ours", *RIVALS, "default"]):
            cells = [own for key, own in table.items() if key[:2] == (task, name) and own]
            cells = [own for own in cells if math.isfinite(mean(own, "loss"))]
            if not cells:
                continue
            bits, broadcast, losses = ([mean(own, key) for own in cells] for key in ("bits", "broadcast", "loss"))
            spreads = [np.std([result["loss"] for result in own]) for own in cells]
            style = {"color": f"C{colour % 4}", "markersize": 4, "label": LABELS.get(name, name)}
            ax.errorbar(bits, losses, spreads, fmt="s" if name == "default" else "o-", **style)
            if name in RIVALS:
                ax.plot(broadcast, losses, "x:", color=style["color"], linewidth=1)
                ax.plot([], [], "x:", color="grey", label="a rival with a broadcast medium")
        if exact := table.get((task, "all-reduce", None)):
            ax.axhline(mean(exact, "loss"), color="black", linestyle="--", linewidth=1, label="all-reduce")
        ax.set(xscale="log", title=task, xlabel="bits per parameter and step", ylabel=f"held-out loss, {UNITS[task]}")
        ax.grid(alpha=0.3)
    entries = {label: line for ax in axes.flat for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    for ax in axes.flat[len(tasks) :]:
        ax.remove()
    plot.legend(entries.values(), entries, loc="outside lower center", ncols=4, fontsize=8)
    plot.savefig(path, dpi=100)


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_study_options(arguments)
    arguments.add_argument("--tasks", nargs="+", default=list(UNITS), choices=list(UNITS))
    arguments.add_argument("--budgets", nargs="+", type=float, default=BUDGETS, choices=BUDGETS)
    arguments.add_argument(
        "--methods", nargs="+", default=METHODS, choices=[*METHODS, "rivals"], help="ours includes the default"
    )
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--cached", action="store_true", help="run nothing, and show a dash for what is missing")
    arguments.add_argument("--figure", type=Path)
    args = arguments.parse_args()
    wanted = {name for given in args.methods for name in GROUPS.get(given, [given])}
    keys = [(task, name, None) for task in args.tasks for name in UNLIMITED if name in wanted]
    keys += [
        (task, name, budget)
        for task in args.tasks
        for budget in sorted(args.budgets)
        for name in METHODS
        if name in wanted and name not in UNLIMITED
    ]
    keys.sort(key=lambda key: args.tasks.index(key[0]))
    table = {}
    with (
        studies(args, args.tasks, ["unlike"], cached=args.cached) as chosen,
        ThreadPoolExecutor(args.jobs + 1) as threads,
    ):
        study_of = dict(zip(args.tasks, chosen, strict=True))
        # A search comes after the one that it starts from.
        order = sorted(keys, key=lambda key: abs(distance(key[0], key[2])) if key[2] else -1)
        cells = {key: threads.submit(measured, study_of[key[0]], *key[1:]) for key in order}
        row("task", "budget", "method", "settings", "bits", "broadcast", "seeds", "loss", "accuracy")
        for task, name, budget in keys:
            shown, results = cells[task, name, budget].result()
            table[task, name, budget], numbers = results, ["–"] * 5
            if results:
                sent = (mean(results, key) for key in ("bits", "broadcast"))
                numbers = (
                    *("–" if math.isnan(bits) else f"{bits:.3g}" for bits in sent),
                    len(results),
                    *figures(results),
                )
            row(task, budget or "–", LABELS.get(name, name), shown, *numbers)
    if args.figure:
        figure(table, args.figure)


if __name__ == "__main__":
    main()
