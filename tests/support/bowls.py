"""Two parameters with separate quadratic losses, whose optima are known, and methods to try on them."""

import pytest
import torch

import torchdecopt as tdo

TARGETS = torch.tensor([[0.0], [1.0], [5.0]], dtype=torch.float64)  # so the optimum of `a` is 2, and of `b`, -2
CURVATURES = torch.tensor([1.0, 0.3], dtype=torch.float64)


def sgd(lr=0.05, **options):
    return tdo.TorchSolver(torch.optim.SGD, lr=lr, **options)


def wrapped(method, **outer):
    return lambda *args, **options: tdo.DCatalyst(method(*args, **options), **outer)


def using(method, **settings):
    return lambda *args, **options: method(*args, **{**settings, **options})


LOCAL = {
    "sgd": using(tdo.DecentralizedSGD, lr=0.05, local_steps=4),
    "spdo": using(tdo.SPDO, inner=sgd(), local_steps=4),
    "spdo-lam": using(tdo.SPDO, inner=sgd(), lam=2.0, mu=0.3, local_steps=4),
    "accelerated": using(tdo.AcceleratedSPDO, inner=sgd(), local_steps=4),
    "accelerated-lam": using(tdo.AcceleratedSPDO, inner=sgd(), lam=2.0, local_steps=4),
    "sonata": using(tdo.SONATA, inner=sgd(), local_steps=4),
    "tracking": using(tdo.GradientTracking, lr=0.05, local_steps=4),
    "catalyst": using(wrapped(tdo.SONATA), inner=sgd(0.1), local_steps=4),
    "catalyst-lam": using(wrapped(tdo.SPDO), inner=sgd(), lam=2.0, local_steps=4),
}
DESCENT = tdo.GradientDescent(0.2, 3)
WITH_LR = {
    **{f"local-{name}": build for name, build in LOCAL.items()},
    "spdo-lam": using(tdo.SPDO, lam=1.5, inner=DESCENT),
    "spdo-torch": using(tdo.SPDO, lam=1.5, inner=sgd(0.2, steps=3)),
    "spdo-tuned": using(tdo.SPDO, inner=tdo.GradientDescent(0.3)),
    "accelerated-lam": using(tdo.AcceleratedSPDO, lam=1.5, mu=0.3, inner=DESCENT),
    "sonata-lam": using(tdo.SONATA, lam=1.0, inner=DESCENT),
    "push-sum-lam": using(tdo.PushSumSONATA, lam=1.0, inner=DESCENT),
    "tracking-lr": using(tdo.GradientTracking, lr=0.5),
    "puda-lr": using(tdo.PUDA, lr=0.5, variant="extra"),
    "dpag-lr": using(tdo.DPAG, lr=0.5, mu=0.3),
    "mudag-lr": using(tdo.Mudag, lr=0.5, mu=0.3),
    "catalyst-puda-lr": using(wrapped(tdo.PUDA), lr=0.5),
}
ALL = {
    **WITH_LR,
    "spdo": tdo.SPDO,
    "accelerated": tdo.AcceleratedSPDO,
    "catalyst": wrapped(tdo.SONATA),
    "catalyst-puda": wrapped(tdo.PUDA),
    "push-sum": tdo.PushSumSONATA,
    "dpag": using(tdo.DPAG, mu=0.3),
}


def mostly_slow(names, *quick):
    """Test parameters, of which only the ``quick`` ones are in the quick tier."""
    return [pytest.param(name, marks=[] if name in quick else [pytest.mark.slow]) for name in names]


class Bowls:
    """Three workers in this process, each parameter in a group of its own."""

    def __init__(self, build, b_options=None, **options):
        self.a, self.b = (torch.zeros(3, 2, dtype=torch.float64, requires_grad=True) for _ in range(2))
        groups = [{"params": [self.b], **(b_options or {})}, {"params": [self.a]}]
        self.optimizer = build(groups, tdo.InProcessBackend(tdo.Topology.path(3)), **options)
        self.b_matters = True

    def closure(self):
        for p, target in ((self.a, TARGETS), (self.b, -TARGETS)):
            slope = CURVATURES * (p.detach() - target) * (p is self.a or self.b_matters)
            p.grad = slope if p.requires_grad else None

    def steps(self, count):
        for _ in range(count):
            self.optimizer.step(self.closure)
        return self

    def rounds(self, count):
        return self.steps(count * (self.optimizer.local_steps or 1))

    def values(self):
        return torch.cat([self.a, self.b], 1).detach()


def distance(p, optimum):
    """Of the workers' mean, which decentralized SGD gets right too."""
    return float((p.detach().mean(0) - optimum).abs().max())
