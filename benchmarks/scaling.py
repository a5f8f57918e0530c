"""How the simulation grows with the workers, and the size of each method's state."""

import gc
import statistics
import time
from unittest import mock

import torch
from common import parser, row
from headline import build

import torchdecopt as tdo
from torchdecopt.engine.link import Link

SGD = {"local_steps": 2, "inner": tdo.TorchSolver(torch.optim.SGD, lr=0.1)}
FIXED = {"lam": 1.0, "mu": 1.0, "inner": tdo.GradientDescent(0.3, 1)}
METHODS = {
    "AcceleratedSPDO": lambda p, b: tdo.AcceleratedSPDO(p, b),
    "SPDO": lambda p, b: tdo.SPDO(p, b),
    "SONATA": lambda p, b: tdo.SONATA(p, b),
    "DCatalyst over SONATA": lambda p, b: tdo.DCatalyst(tdo.SONATA(p, b)),
    "AcceleratedSPDO, lam given": lambda p, b: tdo.AcceleratedSPDO(p, b, **FIXED),
    "SPDO, lam given": lambda p, b: tdo.SPDO(p, b, **FIXED),
    "SPDO, local_steps": lambda p, b: tdo.SPDO(p, b, **SGD),
    "DecentralizedSGD": lambda p, b: tdo.DecentralizedSGD(p, b, **SGD),
    "GradientTracking, lr given": lambda p, b: tdo.GradientTracking(p, b, 0.1),
    "PushSumSONATA, lam given": lambda p, b: tdo.PushSumSONATA(p, b, 2.0, "linear"),
    "PUDA, lr given": lambda p, b: tdo.PUDA(p, b, 0.1),
    "DPAG, lr given": lambda p, b: tdo.DPAG(p, b, 0.1, 1.0),
    "Mudag, lr given": lambda p, b: tdo.Mudag(p, b, 0.1, 1.0),
    "PMGTLSVRG, lr given": lambda p, b: tdo.PMGTLSVRG(p, b, 0.1, num_samples=4),
    "VREXTRA, lr given": lambda p, b: tdo.VREXTRA(p, b, 0.1, num_samples=4),
}
LONG = ("AcceleratedSPDO", "DCatalyst over SONATA", "SPDO, local_steps", "VREXTRA, lr given")  # one per family


def held(root):
    """The bytes of all tensors that can be reached from an object, each storage counted once."""
    seen, storages, stack = set(), {}, [root]
    while stack:
        item = stack.pop()
        if isinstance(item, torch.Tensor):
            parts = [item.values(), item.col_indices()] if item.is_sparse_csr else [item]
            storages.update({part.untyped_storage().data_ptr(): part.untyped_storage().nbytes() for part in parts})
        elif id(item) not in seen and not callable(item):
            seen.add(id(item))
            stack.extend(gc.get_referents(item))
    return sum(storages.values())


def workers(root):
    row("workers", "edges", "ms per exchange", "MB held", "µs per edge", "kB per edge")
    for n in (100, 1000):
        job = build(
            f"workers={n}",
            "dataset=mnist",
            f"dataset.root={root}",
            "gossip=chebyshev",
            "gossip.steps=8",
            "method.lam=1",
        )
        samples = []

        def timed(*args, mix=Link.mix, samples=samples, **kwargs):
            start = time.perf_counter()
            mixed = mix(*args, **kwargs)
            samples.append((time.perf_counter() - start) / 8)
            return mixed

        with mock.patch.object(Link, "mix", timed):
            for _ in range(4):
                job.round()
        seconds, size = statistics.mean(samples[2:]), held(job.method)
        row(n, n, 1e3 * seconds, size / 1e6, 1e6 * seconds / n, size / 1e3 / n)


def state(rounds):
    row("method", "saved state", "held, with message buffers", f"held after {rounds} rounds, over after 100")
    for name, method in METHODS.items():
        x, targets = torch.zeros(5, 1000, requires_grad=True), torch.randn(5, 1000)
        optimizer, sizes = method([x], tdo.InProcessBackend(tdo.Topology.ring(5))), []
        for stop in (100, rounds if name in LONG else 100):
            while optimizer.rounds < stop:
                optimizer.step(lambda *_, x=x, targets=targets: setattr(x, "grad", x.detach() - targets))
            sizes.append(held(optimizer) / x.nbytes - 1)
        row(
            name,
            round(held(optimizer.state_dict()) / x.nbytes - 1),
            round(sizes[1]),
            sizes[1] / sizes[0] if name in LONG else "–",
        )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=10_000)
    args = arguments.parse_args()
    torch.set_num_threads(1)
    workers(args.root)
    state(args.rounds)
