"""The optimizer's own time on ResNet-18 against foreach AdamW's, and its peak memory on 100M parameters.

One rank of 8 is run against a transport that hands back what it is given, so that packing is counted and the
network is not.
"""

import multiprocessing
import os
import resource
import statistics
import time

import psutil
import torch
from common import row
from torch import nn
from torchvision.models import resnet18

import torchdecopt as tdo

WORKERS = 8
RECIPES = {"AdamW": None, "decentralize": {}, "with overlap": {"overlap": True}, "every 20th step": {"local_steps": 20}}


class Mirror(tdo.GossipBackend):
    """Every other rank is this one's twin."""

    def __init__(self):
        super().__init__(tdo.Topology.one_peer(WORKERS), 0, WORKERS, stacked=False)

    def transfer(self, sends, receives, tag, round):
        for peer, tensor in receives.items():
            tensor.copy_(sends[peer])

    def gather(self, value, **_):
        return [value] * WORKERS

    def broadcast(self, tensor):
        return tensor


def build(model, options, foreach):
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    optimizer = torch.optim.AdamW(model.parameters(), foreach=foreach)
    return optimizer if options is None else tdo.decentralize(model, optimizer, Mirror(), **options)


def times():
    optimizers = {name: build(resnet18(), options, foreach=True) for name, options in RECIPES.items()}
    spent = {name: [] for name in RECIPES}
    for _ in range(60):  # in turns, so that all meet the same machine; the first round of 20 warms up
        for name, optimizer in optimizers.items():
            start = time.perf_counter()
            optimizer.step()
            if name == "with overlap":
                optimizer.driver.await_message()  # count the other thread's work too
            spent[name].append(time.perf_counter() - start)
    return {name: statistics.mean(samples[20:]) for name, samples in spent.items()}


def peak(options):
    """The bytes in use between steps, and at most. Without foreach, AdamW's own temporaries hide nothing of ours."""
    optimizer = build(nn.Sequential(*(nn.Linear(1000, 1000) for _ in range(100))), options, foreach=False)
    for _ in range(41 if "local_steps" in (options or {}) else 6):
        optimizer.step()
    return psutil.Process().memory_info().rss, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main():
    torch.set_num_threads(1)
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(1 << 20)  # in the pool: what is freed stops counting at once
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = dict(zip(RECIPES, pool.map(peak, RECIPES.values(), 1), strict=True))
    seconds = times()
    row("optimizer", "ms a step", "ratio", "peak GB", "extra model copies, with 3 peers: held", "at the peak")
    for name in RECIPES:
        extra = [(a - b) / (4 * 100 * 1001 * 1000) for a, b in zip(peaks[name], peaks["AdamW"], strict=True)]
        row(name, 1e3 * seconds[name], seconds[name] / seconds["AdamW"], peaks[name][1] / 1e9, *extra)


if __name__ == "__main__":
    main()
