"""Which gossip is quickest on which links: Accelerated-SPDO on a ring of eight ranks, with 8000 of MNIST. Needs root.

The rounds to the headline accuracy are counted beforehand in one process.
"""

import json
import os
import sys
import tempfile
import time

import torch.distributed as dist
from common import Softmax, cost, mnist, parser, row
from hosts import hosts

import torchdecopt as tdo

RING = tdo.Topology.ring(8)
GOSSIPS = {
    "Chebyshev": {},
    "Chebyshev, quantised": {"codec": tdo.Quantize()},
    "tree": {"gossip": tdo.TreeAverage()},
    "tree, quantised": {"gossip": tdo.TreeAverage(), "codec": tdo.Quantize()},
}
LINKS = {  # the delay each way, the bytes a second, and whether all hosts share them
    "no limit": (0, None, False),
    "50 ms": (0.05, None, False),
    "1 ms, 10 Mbit/s a host": (0.001, 10e6 / 8, False),
    "1 ms, 1 Mbit/s a host": (0.001, 1e6 / 8, False),
    "1 ms, 10 Mbit/s in all": (0.001, 10e6 / 8, True),
}


def load(root):
    images, labels = mnist(root)
    return Softmax(images[:8000].flatten(1) / 255, labels[:8000], RING.n, 0.1)


def worker(task, rank):
    dist.init_process_group("gloo", f"file://{os.environ['FOLDER']}/store", rank=rank, world_size=RING.n)
    task.features, task.targets, task.x = (a[rank : rank + 1] for a in (task.features, task.targets, task.x))
    seconds = []
    for name, rounds in json.loads(os.environ["ROUNDS"]).items():
        optimizer = tdo.AcceleratedSPDO(task.restart(), tdo.DistributedBackend(RING), mu=task.mu, **GOSSIPS[name])
        dist.barrier()
        start = time.perf_counter()
        for _ in range(rounds):
            optimizer.step(task)
        dist.barrier()
        seconds.append(time.perf_counter() - start)
    if rank == 0:
        row(os.environ["LINK"], *seconds)
    dist.destroy_process_group()


def main():
    task, runs = load(parser(__doc__).parse_args().root), {}
    if "ROUNDS" in os.environ:
        return worker(task, int(os.environ["RANK"]))
    for name, options in GOSSIPS.items():
        runs[name] = tdo.AcceleratedSPDO(task.restart(), tdo.InProcessBackend(RING), mu=task.mu, **options)
        assert cost(task, runs[name], 2000) < 2000
    row("", *GOSSIPS)
    row("exchanges", *(run.exchanges for run in runs.values()))
    row("MB a worker", *(run.bytes_sent / 1e6 for run in runs.values()))
    for link, settings in LINKS.items():
        with tempfile.TemporaryDirectory() as folder, hosts(RING.n, *settings) as start:
            env = {"ROUNDS": json.dumps({name: run.rounds for name, run in runs.items()}), "FOLDER": folder}
            ranks = [
                start(r, [sys.executable, *sys.argv], {**env, "LINK": link, "RANK": str(r)}) for r in range(RING.n)
            ]
            assert not any(rank.wait(timeout=1800) for rank in ranks)


if __name__ == "__main__":
    main()
