"""How much of the wait for messages `overlap=True` hides, over gloo between two network namespaces. Run as root.

The wait is all that gossip adds to a step, packing included.
"""

import argparse
import json
import os
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import torch
import torch.distributed as dist
from common import row
from hosts import hosts
from torch.nn.functional import cross_entropy

import torchdecopt as tdo
from torchdecopt.experiment.models import Transformer

RANKS, TURNS, STEPS = 2, 8, 8


def worker(rank, folder, batch):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=RANKS)
    text, runs, spent = torch.randint(256, (batch, 33)), {}, defaultdict(list)
    for name in ("alone", "waiting", "overlap"):
        model = Transformer([32], 256)
        optimizer = torch.optim.AdamW(model.parameters())
        if name != "alone":
            optimizer = tdo.decentralize(model, optimizer, overlap=name == "overlap")
        runs[name] = model, optimizer
    for name, (model, optimizer) in list(runs.items()) * TURNS:  # in turns, so that all meet the same machine
        marks = []
        for _ in range(STEPS):
            optimizer.zero_grad()
            cross_entropy(model(text[:, :-1]), text[:, 1:]).backward()
            optimizer.step()
            marks.append(time.perf_counter())
        spent[name].append((marks[-1] - marks[1]) / (STEPS - 2))
        optimizer.state_dict()  # waits for a message that is under way
    seconds = {name: statistics.median(turns) for name, turns in spent.items()}
    dist.barrier()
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
    arguments.add_argument("--batch", type=int, default=320, help="sets the compute of a step")
    args = arguments.parse_args()
    if "FOLDER" in os.environ:
        return worker(int(os.environ["RANK"]), os.environ["FOLDER"], args.batch)
    slow = measure(args.delay / 1e3, 1e6 * args.rate / 8)
    row("ms a step: no gossip", "waiting for each message", "with overlap")
    row(*slow.values())
    waits = [slow[name] - slow["alone"] for name in ("waiting", "overlap")]
    print(f"overlap hides {100 * (1 - waits[1] / waits[0]):.0f}% of a wait of {waits[0]:.0f} ms")


if __name__ == "__main__":
    main()
