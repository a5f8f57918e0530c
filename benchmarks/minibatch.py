"""Neural networks on MNIST: SPDO against decentralized and all-reduce SGD, on the same minibatches.

Eight workers on a ring, alpha 0.1. Every method has the same linear decay of its step size, which is
tuned on seed 0 by accuracy on 10,000 training images; the table then averages seeds 0, 1 and 2.
"""

import csv
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from common import mnist, parser, row
from torch.nn.functional import cross_entropy

import torchdecopt as tdo
from torchdecopt.experiment import models
from torchdecopt.partitions import dirichlet

WORKERS, BATCH = 8, 32


def sgd(lr, **kwargs):
    return tdo.TorchSolver(torch.optim.SGD, lr=lr, **kwargs)


def adam(lr):
    return tdo.TorchSolver(torch.optim.Adam, lr=lr / 50)


METHODS = {
    "all-reduce SGD": None,
    "SPDO": lambda m, b, lr: tdo.SPDO(m, b, local_steps=20, inner=sgd(lr)),
    # Half the vectors per message, so twice the messages at equal bytes.
    "decentralized SGD": lambda m, b, lr: tdo.DecentralizedSGD(m, b, lr, local_steps=10),
    "SPDO, momentum": lambda m, b, lr: tdo.SPDO(m, b, local_steps=20, inner=sgd(lr / 10, momentum=0.9)),
    "SPDO, Adam / 50": lambda m, b, lr: tdo.SPDO(m, b, local_steps=20, inner=adam(lr)),
    "SONATA": lambda m, b, lr: tdo.SONATA(m, b, local_steps=20, inner=sgd(lr)),
    "gradient tracking": lambda m, b, lr: tdo.GradientTracking(m, b, lr, local_steps=20),
    "Accelerated-SPDO": lambda m, b, lr: tdo.AcceleratedSPDO(m, b, local_steps=20, inner=sgd(lr)),
    "Accelerated-SPDO, undamped": lambda m, b, lr: tdo.AcceleratedSPDO(
        m, b, local_steps=20, inner=sgd(lr), max_momentum=1
    ),
    "DCatalyst": lambda m, b, lr: tdo.DCatalyst(tdo.SONATA(m, b, local_steps=20, inner=sgd(lr))),
    "DCatalyst, undamped": lambda m, b, lr: tdo.DCatalyst(
        tdo.SONATA(m, b, local_steps=20, inner=sgd(lr)), max_momentum=1
    ),
}


def accuracy(model, state, data):
    with torch.no_grad():
        outputs = torch.cat(
            [torch.func.functional_call(model, state, part / 255) for part in data[0][:, None].split(1000)]
        )
    return 100 * float((outputs.argmax(1) == data[1]).float().mean())


def train(args, kind, method, lr, seed):
    """Returns the tuning score, and rows of (exchanges, MB, mean model's accuracy, workers' accuracy)."""
    (images, labels), test = mnist(args.root), mnist(args.root, train=False)
    shards = torch.from_numpy(np.stack(dirichlet(labels, WORKERS, 0.1, seed)))
    torch.manual_seed(seed)
    model = getattr(models, kind)((1, 28, 28), 10)
    if METHODS[method] is None:  # the mean gradient is that of the joined minibatches
        stack, optimizer = None, torch.optim.SGD(model.parameters(), lr)
    else:
        backend = tdo.InProcessBackend(tdo.Topology.ring(WORKERS))
        stack = tdo.WorkerStack(model, backend, vectorize=True)
        optimizer = METHODS[method](stack, backend, lr)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, args.steps)
    epochs = math.ceil(args.steps * BATCH / shards.shape[1])
    order = torch.cat([shards[:, torch.randperm(shards.shape[1])] for _ in range(epochs)], 1)
    size, curve = sum(p.nbytes for p in model.parameters()), []
    for step, batch in enumerate(order.split(BATCH, 1)[: args.steps], 1):
        x, y = images[batch][:, :, None] / 255, labels[batch].flatten()
        optimizer.zero_grad()
        loss = WORKERS * cross_entropy(stack(x).flatten(0, 1), y) if stack else cross_entropy(model(x.flatten(0, 1)), y)
        if not loss.isfinite():
            return 0.0, [(math.nan, math.nan, 10.0, 10.0)] * 5
        loss.backward()
        try:
            optimizer.step()
        except tdo.NonFiniteError:
            return 0.0, [(math.nan, math.nan, 10.0, 10.0)] * 5
        scheduler.step()
        if step % (args.steps // 5):
            continue
        if stack is None:  # a ring all-reduce: 2 (n − 1) sequential messages of 1 / n of the model
            mean, hops = model.state_dict(), 2 * (WORKERS - 1) * step
            curve.append((hops, hops * size / WORKERS / 1e6, *[accuracy(model, mean, test)] * 2))
            continue
        own = np.mean([accuracy(model, stack.unstack(i), test) for i in range(WORKERS)])
        with optimizer.mean_model():
            mean = stack.unstack()
        curve.append((optimizer.exchanges, optimizer.bytes_sent / 1e6, accuracy(model, mean, test), own))
    return accuracy(model, mean, (images[:10_000], labels[:10_000])), curve


def tune(args, kind, method):
    """Climb a grid of factors 1.5 until both neighbours are worse."""
    runs, best = {}, 0
    while not {best - 1, best, best + 1} <= runs.keys():
        for k in {best - 1, best, best + 1} - runs.keys():
            runs[k] = train(args, kind, method, args.lr * 1.5**k, seed=0)
        best = max(runs, key=lambda k: (runs[k][0], -k if runs[k][0] < 50 and k > -9 else -9))
    return args.lr * 1.5**best, runs[best][1]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", default=["mlp", "cnn"], choices=["mlp", "cnn"])
    arguments.add_argument("--methods", nargs="+", default=list(METHODS)[:3], choices=list(METHODS))
    arguments.add_argument("--steps", type=int, default=4000, help="minibatches per worker")
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--lr", type=float, default=0.4, help="where the search starts")
    arguments.add_argument("--out", type=Path, default=Path("outputs/minibatch"))
    args = arguments.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    row("model", "method", "lr", "exchanges", "MB per worker", "mean model", "workers")
    for kind in args.models:
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
        table = [("method", "exchanges", "megabytes", "mean_model", "workers")]
        for k, method in enumerate(args.methods):
            lr, first = tune(args, kind, method)
            curves = np.array([first, *(train(args, kind, method, lr, seed)[1] for seed in range(1, args.seeds))])
            mean, spread = curves.mean(0), curves.std(0)[-1]
            row(
                kind,
                method,
                round(lr, 3),
                int(curves[0, -1, 0]),
                mean[-1, 1],
                *(f"{mean[-1, c]:.2f} ± {spread[c]:.2f}" for c in (2, 3)),
            )
            table += [(method, *point) for point in mean]
            for column, ax in enumerate(axes):
                ax.semilogx(mean[:, column], mean[:, 2], f"C{k}o-", label=method)
                ax.semilogx(mean[:, column], mean[:, 3], f"C{k}:")
        axes[0].set(xlabel="exchanges", ylabel="test accuracy (%)")
        axes[1].set(xlabel="MB sent per worker")
        axes[0].legend()
        figure.suptitle(f"{kind.upper()} on MNIST: the mean model (solid) and the workers' own (dotted)")
        figure.savefig(args.out / f"minibatch-{kind}.png", dpi=90)
        with (args.out / f"minibatch-{kind}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(table)


if __name__ == "__main__":
    main()
