"""One exchange over gloo against bare isend/irecv plus the weighted sum. Run under torchrun."""

import statistics
import time

import torch
import torch.distributed as dist
from common import row

import torchdecopt as tdo


def compare(backend, size, repeats):
    rank, weights = dist.get_rank(), backend.topology.matrix()[dist.get_rank()].tolist()
    x = torch.randn(size)
    inbox = {peer: torch.empty(size) for peer in backend.topology.neighbors(rank)}

    def bare():
        works = [dist.irecv(buffer, peer) for peer, buffer in inbox.items()] + [dist.isend(x, peer) for peer in inbox]
        for work in works:
            work.wait()
        x.mul_(weights[rank])
        for peer, buffer in inbox.items():
            x.add_(buffer, alpha=weights[peer])

    times = {bare: [], (ours := lambda: backend.mix(x)): []}
    for _ in range(repeats):  # in turns, so that both meet the same machine
        for function, samples in times.items():
            dist.barrier()
            start = time.perf_counter()
            function()
            dist.barrier()
            samples.append(time.perf_counter() - start)
    with torch.profiler.profile(profile_memory=True) as profile:
        ours()
    first, second = (1e3 * statistics.median(samples[2:]) for samples in times.values())
    return first, second, second / first, max(event.cpu_memory_usage for event in profile.events())


def main():
    tdo.init_process_group()
    backend = tdo.DistributedBackend(tdo.Topology.ring(dist.get_world_size()))
    results = [
        (dist.get_world_size(), size, *compare(backend, size, repeats))
        for size, repeats in ((10**6, 150), (11 * 10**6, 25))
    ]
    if dist.get_rank() == 0:
        for cells in [
            ("ranks", "values", "bare (ms)", "torchdecopt (ms)", "ratio", "largest allocation (bytes)"),
            *results,
        ]:
            row(*cells)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
