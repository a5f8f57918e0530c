"""DCatalyst over each base, against that base alone with its best setting.

Ridge regression with condition number about 1000: 25 workers with 40 samples each, on a torus.
"""

import math

import torch
from common import Ridge, cost, row

import torchdecopt as tdo

TORUS = tdo.Topology.torus(5, 5)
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


def alone(task, base, options, longest):
    """Longer steps are faster until they diverge, so go down to the first that works, and one further."""
    best, setting = 50_000, "none"
    for option in options:
        worked = 0
        for step in (2 ** (k / 2) for k in range(longest, -9, -1)):
            found = cost(task, base(task.restart(), tdo.InProcessBackend(TORUS), step, **option), best, every=5)
            if found < best:
                best, setting = found, f"step {step:.3g} {option or ''}"
            worked += math.isfinite(found) or task.grad_norm() < 0.1
            if worked == 2:
                break
    return best, setting


def wrapped(task, base, option, budget):
    optimizer = base(task.restart(), tdo.InProcessBackend(TORUS), None, **option)
    mu = float(torch.linalg.eigvalsh(task.hessian.mean(0))[0])
    return cost(task, tdo.DCatalyst(optimizer, mu=mu), budget, every=5)


def main():
    torch.set_num_threads(1)
    task = Ridge(25, 0.1, samples=1000)
    row("base", "alone, tuned", "its best setting", "DCatalyst, defaults", "DCatalyst, best of the same gossips")
    for name, base in BASES.items():
        default = wrapped(task, base, {}, 50_000)
        tuned = min([default, *(wrapped(task, base, option, default) for option in OPTIONS.get(name, []))])
        row(name, *alone(task, base, OPTIONS.get(name, [{}]), 14 if name == "SONATA-F" else 4), default, tuned)


if __name__ == "__main__":
    main()
