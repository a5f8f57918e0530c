"""What a step costs a worker beyond its optimizer: time, tensor operations, and memory.

Time and operations are of one rank of 8, against a transport that hands back what it is given. So coding is counted
and the network is not. Operations are counted without the CPU kernels, as a GPU would make them. Time is taken in three
ways, since much of foreach AdamW's can go to the page faults of its temporaries, and that depends on what else the
process allocates. Memory is the peak of a process's resident set, on 100M parameters: of two real ranks over gloo, and
of that one rank of 8.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from unittest import mock

import torch
import torch.distributed as dist
from common import row
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torchvision.models import resnet18

import torchdecopt as tdo
from torchdecopt.kernels import library
from torchdecopt.network.transport import courier

WORKERS, LAYERS, WIDTH = 8, 100, 1000
# glibc then never hands freed memory back, so AdamW's temporaries cost no page faults.
KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "4000000000", "MALLOC_MMAP_THRESHOLD_": "2000000000"}
MODES = {
    "AdamW": None,
    "decentralize": {},
    "overlap=True": {"overlap": True},
    **{f"bits={bits}": {"bits": bits} for bits in (1.5, 0.5, 0.15, 0.05)},
    "local_steps=20": {"local_steps": 20},
    "both": {"local_steps": 20, "overlap": True},
}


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

    def mean(self, rows, **_):
        return rows[0].clone()


def build(model, options, backend=Mirror, **adamw):
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    optimizer = torch.optim.AdamW(model.parameters(), **adamw)
    return optimizer if options is None else tdo.decentralize(model, optimizer, backend(), **options)


def timed(optimizer):
    start = time.process_time()  # of all threads, so a message in the background counts too
    optimizer.step()
    courier.drain()
    return time.process_time() - start


def typical(seconds):
    """The median, over rounds of 20 steps, of their mean. The first round warms up."""
    return statistics.median(statistics.mean(seconds[k : k + 20]) for k in range(20, len(seconds), 20))


def time_in_training(options):
    """Seconds a step on ResNet-18, each after a forward and a backward pass."""
    torch.set_num_threads(1)
    optimizer, images, spent = build(model := resnet18(), options, foreach=True), torch.randn(4, 3, 32, 32), []
    for _ in range(80):
        optimizer.zero_grad()
        model(images).square().mean().backward()
        spent.append(timed(optimizer))
    return typical(spent)


def times_in_turns():
    """Seconds a step on ResNet-18, with all the optimizers taking turns in one process that does nothing else."""
    torch.set_num_threads(1)
    optimizers = {name: build(resnet18(), options, foreach=True) for name, options in MODES.items()}
    spent = {name: [] for name in MODES}
    for _ in range(80):
        for name, optimizer in optimizers.items():
            spent[name].append(timed(optimizer))
    return [typical(seconds) for seconds in spent.values()]


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


def operations(options, **conversion):
    """The most that a step makes on 400 tensors, views and fused AdamW's own included, after the first step."""
    model = nn.Sequential(*(nn.Conv2d(16, 16, 3) for _ in range(200))).to(**conversion)
    optimizer, counts = build(model, options, fused=True), []
    for _ in range(42):
        with Operations() as counted:
            optimizer.step()
        counts.append(counted.count)
    return max(counts[1:])


def peak(options, rank=0, store=None):
    """Bytes. Without foreach, AdamW's own temporaries hide nothing of ours."""
    torch.set_num_threads(1)
    if store is not None:
        dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    torch.manual_seed(rank)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS)))
    optimizer = build(model, options, Mirror if store is None else lambda: None, foreach=False)
    for _ in range(42 if "local_steps" in (options or {}) else 6):
        optimizer.step()
    if options is not None:
        optimizer.consensus_error()
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peaks(options):
    """Of the larger of two ranks, and of one rank of 8; each in a new process."""
    with (
        multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool,
        tempfile.TemporaryDirectory() as folder,
    ):
        two = max(pool.starmap(peak, [(options, rank, f"{folder}/store") for rank in range(2)], 1))
        return two, pool.apply(peak, (options,))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["time", "operations", "memory"])
    only = parser.parse_args().only
    torch.set_num_threads(1)
    if only in (None, "memory"):  # first, since a child starts with its parent's peak
        found = {name: peaks(options) for name, options in MODES.items()}
        row("optimizer", "peak GB on 2 ranks", "extra model copies on 2 ranks", "on 8")
        for name, own in found.items():
            copies = [(a - b) / (4 * LAYERS * (WIDTH + 1) * WIDTH) for a, b in zip(own, found["AdamW"], strict=True)]
            row(name, own[0] / 1e9, *copies)
    if only in (None, "time"):
        print("with the CPU kernels" if library.load() else "without the CPU kernels")
        runs = [[in_new_process(time_in_training, options) for options in MODES.values()]]
        for allocator in ({}, KEEP_MEMORY):
            with mock.patch.dict(os.environ, allocator):
                runs += [in_new_process(times_in_turns) for _ in range(3)]
        with mock.patch.dict(os.environ, KEEP_MEMORY, TORCHDECOPT_KERNELS="0"):
            runs.append(in_new_process(times_in_turns))
        turns = [f"{how}, run {k}" for how in ("in turns", "with memory kept") for k in (1, 2, 3)]
        row("optimizer", "time over foreach AdamW's: in training", *turns, "and without the kernels")
        row("AdamW, ms", *(1e3 * seconds[0] for seconds in runs))
        for k, name in list(enumerate(MODES))[1:]:
            row(name, *(seconds[k] / seconds[0] for seconds in runs))
    if only in (None, "operations"):
        library.load = lambda: None
        conversions = {"dtype": torch.float32}, {"dtype": torch.bfloat16}, {"memory_format": torch.channels_last}
        row("optimizer", "operations in float32", "bf16", "channels_last")
        for name, options in MODES.items():
            row(name, *(operations(options, **conversion) for conversion in conversions))


if __name__ == "__main__":
    main()
