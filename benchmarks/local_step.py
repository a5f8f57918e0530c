"""A training step of ResNet-18 under SPDO, DDP and Decent-DP, against plain SGD. Run under torchrun."""

import argparse
import statistics
import time

import torch
import torch.distributed as dist
from common import row
from decent_dp.ddp import DecentralizedDataParallel
from torch.nn.functional import cross_entropy
from torchvision.models import resnet18

import torchdecopt as tdo

SGD, LOCAL_STEPS = {"lr": 0.01, "momentum": 0.9}, 20


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--batch", type=int, default=32)
    arguments.add_argument("--pixels", type=int, default=64, help="the side of an image")
    args = arguments.parse_args()
    tdo.init_process_group()
    plain, ours, averaged, decent = (resnet18(num_classes=10) for _ in range(4))
    backend = tdo.DistributedBackend(tdo.Topology.ring(dist.get_world_size()))
    contenders = {
        "plain SGD": (plain, torch.optim.SGD(plain.parameters(), **SGD)),
        "SPDO": (ours, tdo.SPDO(ours, backend, local_steps=LOCAL_STEPS, inner=tdo.TorchSolver(torch.optim.SGD, **SGD))),
        "DDP": (torch.nn.parallel.DistributedDataParallel(averaged), torch.optim.SGD(averaged.parameters(), **SGD)),
        # Decent-DP steps inside backward().
        "Decent-DP": (
            DecentralizedDataParallel(decent, lambda named: torch.optim.SGD([p for _, p in named], **SGD)),
            None,
        ),
    }
    times = {name: [] for name in contenders}
    for _ in range(2 * LOCAL_STEPS):  # the first round warms up
        x, y = torch.randn(args.batch, 3, args.pixels, args.pixels), torch.randint(10, (args.batch,))
        for name, (model, optimizer) in contenders.items():
            dist.barrier()
            start = time.perf_counter()
            if optimizer:
                optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            if optimizer:
                optimizer.step()
            dist.barrier()
            times[name].append(1e3 * (time.perf_counter() - start))
    if dist.get_rank() == 0:
        row("optimizer", "median step (ms)", "ratio", "mean over a round, gossip included (ms)", "ratio")
        base = times["plain SGD"][LOCAL_STEPS:]
        for name, samples in times.items():
            median, mean = statistics.median(samples[LOCAL_STEPS:]), statistics.mean(samples[LOCAL_STEPS:])
            row(name, median, median / statistics.median(base), mean, mean / statistics.mean(base))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
