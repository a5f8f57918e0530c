"""DCatalyst with its defaults over each base, against that base alone with its best setting.

Ridge regression with condition number about 1000: 25 workers with 40 samples each, on a torus.
"""

import math

import torch
from common import Ridge, cost, row

import torchdecopt as tdo

SAMPLED = {"num_samples": 40, "batch_size": 8}
BASES = {  # the last argument is the step size, or 1 / lam; None asks for the default
    "SONATA-F": lambda p, b, step, **k: tdo.SONATA(p, b, step and 1 / step, **k),
    "SONATA-L": lambda p, b, step, **k: tdo.SONATA(p, b, step and 1 / step, "linear", **k),
    "PUDA": lambda p, b, step: tdo.PUDA(p, b, step),
    "PMGT-LSVRG": lambda p, b, step, **k: tdo.PMGTLSVRG(p, b, step, **SAMPLED, **k),
    "VR-EXTRA": lambda p, b, step: tdo.VREXTRA(p, b, step, **SAMPLED),
}
GOSSIPS = [{"gossip": tdo.PlainGossip(1)}, {"gossip": tdo.ChebyshevGossip(2)}]
OPTIONS = {
    "SONATA-F": [{**g, "messages": m} for m in (1, 2) for g in GOSSIPS],
    "SONATA-L": [{**g, "messages": m} for m in (1, 2) for g in GOSSIPS],
    "PMGT-LSVRG": GOSSIPS,
}


def main():
    torch.set_num_threads(1)
    task, topology = Ridge(25, 0.1, samples=1000), tdo.Topology.torus(5, 5)
    mu = float(torch.linalg.eigvalsh(task.hessian.mean(0))[0])
    row("base", "alone, tuned", "its best setting", "under DCatalyst")
    for name, base in BASES.items():
        wrapped = cost(
            task, tdo.DCatalyst(base(task.restart(), tdo.InProcessBackend(topology), None), mu=mu), 50_000, every=5
        )
        best, setting = 50_000, "none"
        for options in OPTIONS.get(name, [{}]):
            # Longer steps are faster until they diverge, so go down to the first that works, and one further.
            worked = 0
            for step in (2 ** (k / 2) for k in range(14 if name == "SONATA-F" else 4, -9, -1)):
                optimizer = base(task.restart(), tdo.InProcessBackend(topology), step, **options)
                found = cost(task, optimizer, best, every=5)
                if found < best:
                    best, setting = found, f"step {step:.3g} {options or ''}"
                worked += math.isfinite(found) or task.grad_norm() < 0.1
                if worked == 2:
                    break
        row(name, best, setting, wrapped)


if __name__ == "__main__":
    main()
