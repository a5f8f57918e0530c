"""How much of the wait for messages `overlap=True` hides, over gloo between two network namespaces. Run as root.

The wait is what a step takes on the slow link beyond what it takes on an instant one.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import torch
import torch.distributed as dist
from common import row
from hosts import hosts
from torch.nn.functional import cross_entropy

import torchdecopt as tdo
from torchdecopt.experiment.models import Transformer

RANKS, STEPS = 2, 60


def worker(rank, folder, batch):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    text, seconds = torch.randint(256, (batch, 33)), {}
    for name in ("alone", "waiting", "overlap"):
        model = Transformer([32], 256)
        optimizer = torch.optim.AdamW(model.parameters())
        if name != "alone":
            optimizer = tdo.decentralize(model, optimizer, overlap=name == "overlap")
        marks = []
        for _ in range(STEPS):
            optimizer.zero_grad()
            cross_entropy(model(text[:, :-1]), text[:, 1:]).backward()
            optimizer.step()
            marks.append(time.perf_counter())
        seconds[name] = statistics.mean(b - a for a, b in pairwise(marks[10:]))
    optimizer.consensus_error()
    Path(folder, f"{rank}.json").write_text(json.dumps(seconds))
    dist.destroy_process_group()


def measure(delay, rate):
    with tempfile.TemporaryDirectory() as folder, hosts(RANKS, delay, rate) as start:
        ranks = [start(r, [sys.executable, *sys.argv], {"FOLDER": folder, "RANK": str(r)}) for r in range(RANKS)]
        assert not any(rank.wait(timeout=600) for rank in ranks)
        return {name: 1e3 * value for name, value in json.loads(Path(folder, "0.json").read_text()).items()}


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--delay", type=float, default=20, help="each way, in milliseconds")
    arguments.add_argument("--rate", type=float, default=10, help="in Mbit/s")
    arguments.add_argument("--batch", type=int, default=160, help="sets the compute of a step")
    args = arguments.parse_args()
    if "FOLDER" in os.environ:
        return worker(int(os.environ["RANK"]), os.environ["FOLDER"], args.batch)
    instant, slow = measure(0, None), measure(args.delay / 1e3, 1e6 * args.rate / 8)
    row("link", "ms a step: no gossip", "waiting for each message", "with overlap")
    row("instant", *instant.values())
    row("slow", *slow.values())
    # Each is taken beyond its own launch's plain step, so that the machine's changing speed cancels.
    waits = [slow[name] - slow["alone"] - instant[name] + instant["alone"] for name in ("waiting", "overlap")]
    print(f"overlap hides {100 * (1 - waits[1] / waits[0]):.0f}% of a wait of {waits[0]:.0f} ms")


if __name__ == "__main__":
    main()
