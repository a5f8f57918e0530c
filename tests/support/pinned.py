"""Runs whose states and iterates were recorded with the release of format 1, commit b5d6ac4.

To record them again, put a checkout of that commit first on the path:
``PYTHONPATH=CHECKOUT python tests/support/pinned.py``.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from cases import CASES, GRAPH, L1
from torch import nn

import torchdecopt as tdo

FOLDER = Path(__file__).parents[1] / "format1"
SAVED_AT, FOLLOWING = 7, 10  # steps; 7 is inside a round of local steps, and inside DCatalyst's inner loops


def row(name, **options):
    case = CASES[name]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology), **options)
    return optimizer, partial(optimizer.step, problem), problem.rows


def network(method, inner=None, wrap=None, **options):
    """A model with buffers, a frozen layer, and two groups with their own weight decay."""
    generator = torch.Generator().manual_seed(0)
    stack = tdo.WorkerStack(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Tanh(), nn.Linear(2, 1)), 5).double()
    for p in stack.parameters():
        p.data.copy_(torch.randn(p.shape[1:], generator=generator, dtype=torch.float64))
    stack.module[0].bias.requires_grad_(False)
    x = torch.randn(5, 6, 2, generator=generator, dtype=torch.float64) + torch.arange(5).view(5, 1, 1) / 4
    groups = [
        {"params": stack.module[:2].parameters(), "weight_decay": 0.1},
        {"params": stack.module[3].parameters(), "weight_decay": 0.02},
    ]
    if inner is not None:
        options["inner"] = tdo.TorchSolver(inner, lr=0.03)
    optimizer = method(groups, tdo.InProcessBackend(GRAPH), module=stack, **options)
    optimizer = optimizer if wrap is None else tdo.DCatalyst(optimizer, **wrap)

    def closure():
        optimizer.zero_grad()
        (stack(x) - x.prod(2, keepdim=True)).square().mean(1).sum().backward()

    def values():
        return torch.cat([tensor.reshape(5, -1).double() for tensor in stack.state_dict().values()], 1)

    return optimizer, partial(optimizer.step, closure), values


SGD, ADAMW = torch.optim.SGD, torch.optim.AdamW
NETWORKS = {
    "sgd": partial(network, tdo.DecentralizedSGD, ADAMW, local_steps=3),
    "spdo-coupled": partial(network, tdo.SPDO, SGD, lam=9.0, mu=0.1, local_steps=3),
    "spdo-decoupled": partial(network, tdo.SPDO, ADAMW, lam=9.0, local_steps=3),
    "spdo-closure": partial(network, tdo.SPDO, ADAMW, lam=9.0),
    "accelerated": partial(network, tdo.AcceleratedSPDO, SGD, mu=0.1, local_steps=3),
    "accelerated-lam": partial(network, tdo.AcceleratedSPDO, SGD, lam=9.0, mu=0.1, local_steps=3),
    "accelerated-first-round": partial(network, tdo.AcceleratedSPDO, SGD, local_steps=8),
    "accelerated-capped": partial(network, tdo.AcceleratedSPDO, SGD, max_momentum=0, local_steps=3),
    "accelerated-capped-closure": partial(network, tdo.AcceleratedSPDO, SGD, lam=9.0, max_momentum=0),
    "catalyst-spdo": partial(network, tdo.SPDO, SGD, {"delta": 2.0}, lam=9.0, local_steps=3),
    "catalyst-spdo-lam": partial(network, tdo.SPDO, ADAMW, {}, lam=9.0, local_steps=2),
    "catalyst-sgd": partial(network, tdo.DecentralizedSGD, SGD, {}, local_steps=2),
    "catalyst-tracking": partial(network, tdo.GradientTracking, None, {}, lr=0.03),
    "puda": partial(network, tdo.PUDA, lr=0.03, variant="diging"),
}
APP = {
    "default": "",
    "minibatch": "method=spdo model=mlp model.hidden=2 local_steps=3 inner=adamw batch_size=8 partition=iid",
    "sampled": "method=dcatalyst_pmgt_lsvrg batch_size=4 partition=label_shards topology=torus problem.l1=0.01",
    "push-sum": "method=push_sum_sonata topology=time_varying partition=dirichlet_unequal",
}
SMALL = "workers=3 dataset.limit=61 problem=logistic problem.positive=[0,1,2] dtype=float64 eval.every=1"


def runs():
    found = {name: partial(row, name) for name in CASES}
    found |= {f"{name}+l1": partial(row, name, prox=tdo.prox.L1(L1)) for name, case in CASES.items() if case.prox}
    return found | {f"network-{name}": build for name, build in NETWORKS.items()}


def follow(optimizer, step, values, steps=FOLLOWING):
    """The iterates of so many steps, and the costs after them."""
    iterates = [(step(), values())[1] for _ in range(steps)]
    return torch.stack(iterates), [optimizer.rounds, optimizer.exchanges, optimizer.grad_evals, optimizer.bytes_sent]


def record_app(folder, name, overrides):
    """The run directory ``name`` of four rounds, and ``name-continued`` of eight."""
    for suffix, rounds in (("", 4), ("-continued", 8)):
        words = f"{overrides} stop.rounds={rounds} hydra.run.dir={name}{suffix}".split()
        command = [sys.executable, "-m", "torchdecopt", *words, "report.plot=false", "progress=false"]
        subprocess.run(command, cwd=folder, check=True)
        Path(folder, name + suffix, ".hydra", "hydra.yaml").unlink()  # it holds this machine's paths
    shutil.rmtree(Path(folder, f"{name}-continued", "checkpoints"))


def record():
    pins = {}
    for name, build in runs().items():
        run = build()
        follow(*run, SAVED_AT)
        state = run[0].state_dict()
        assert state["format_version"] == 1
        pins[name] = dict(zip(("iterates", "costs"), follow(*run), strict=True), state=state)
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(pins, Path(scratch, "states.pt"))
        for name, overrides in APP.items():
            record_app(scratch, name, f"{SMALL} {overrides}")
        shutil.make_archive(str(FOLDER / "pinned"), "xztar", scratch)


if __name__ == "__main__":
    torch.set_num_threads(1)
    record()
