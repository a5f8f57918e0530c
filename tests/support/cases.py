"""The small logistic problem of vectors.json, and the table of methods that the tests share."""

import json
from dataclasses import dataclass
from pathlib import Path

import torch
from torch.nn.functional import softplus

import torchdecopt as tdo

VECTORS = json.loads((Path(__file__).parent / "vectors.json").read_text())
FEATURES, LABELS, X0 = (torch.tensor(VECTORS[k], dtype=torch.float64) for k in ("features", "labels", "x0"))
MU, L1 = VECTORS["l2"], 0.05
GRAPH = tdo.Topology.from_edges(5, VECTORS["edges"])
STAR = tdo.Topology.star(5)


class Logistic:
    """The hosted workers' parameters and closure."""

    def __init__(self, backend, dtype=torch.float64, scale=1.0):
        rows = backend.workers if backend.stacked else backend.workers[0]
        self.signed = (LABELS[..., None] * FEATURES)[rows].to(dtype)
        self.x = X0.expand(5, -1)[rows].to(dtype).clone().requires_grad_()
        self.scale = scale

    def __call__(self, indices=None, weights=1 / 8):
        losses = softplus(-(self.signed * self.x.unsqueeze(-2)).sum(-1))
        if indices is not None:
            losses = losses.gather(-1, indices)
        loss = self.scale * ((weights * losses).sum() + MU / 2 * self.x.square().sum())
        self.x.grad = None
        loss.backward()
        return loss

    def rows(self):
        return self.x.detach().reshape(-1, 4).clone()


def from_vectors(run, params, backend):
    args = dict(run["args"])
    if "inner" in args:
        args["inner"] = tdo.GradientDescent(**args["inner"])
    if "l1" in args:
        args["prox"] = tdo.prox.L1(args.pop("l1"))
    if run["gossip"]:
        kinds = {"plain": tdo.PlainGossip, "fast": tdo.FastGossip, "chebyshev": tdo.ChebyshevGossip}
        args["gossip"] = kinds[run["gossip"]["kind"]](run["gossip"]["steps"])
    optimizer = getattr(tdo, run["method"])(params, backend, **args)
    return tdo.DCatalyst(optimizer, **run["dcatalyst"]) if run["dcatalyst"] else optimizer


def vector_error(run, backend):
    problem = Logistic(backend)
    optimizer, errors = from_vectors(run, [problem.x], backend), []
    for r in range(1, 11):
        optimizer.step(problem)
        if expected := run["after_round"].get(str(r)):
            errors.append((problem.rows() - torch.tensor(expected, dtype=torch.float64)[backend.workers]).abs().max())
    return float(torch.stack(errors).max())


@dataclass
class Case:
    method: object
    args: dict
    wrap: dict | None = None
    prox: bool = True
    topology: tdo.Topology = GRAPH
    rounds: int = 300
    constants: bool = False
    tolerance: float = 1e-8

    def build(self, backend, dtype=torch.float64, **more):
        problem = Logistic(backend, dtype)
        if self.constants:
            more["constants"] = tdo.estimate_constants([problem.x], backend, problem, iterations=3)
        optimizer = self.method([problem.x], backend, **self.args, **more)
        return problem, optimizer if self.wrap is None else tdo.DCatalyst(optimizer, **self.wrap)


def smooth(method, args, wrap=None, **kwargs):
    return Case(method, args, wrap, prox=False, **kwargs)


def preset(name, prox=True, topology=GRAPH, rounds=300, **args):
    return Case(getattr(tdo.presets, name), args, prox=prox, topology=topology, rounds=rounds, constants=True)


SAMPLED = {"num_samples": 8, "batch_size": 3}
SGD = tdo.TorchSolver(torch.optim.SGD, lr=0.2, momentum=0.5)
ADAM = tdo.TorchSolver(torch.optim.Adam, lr=0.02, eps=0.03)
FIXED = {"lam": 1.0, "inner": tdo.GradientDescent(0.3, 5), "gossip": tdo.FastGossip(3)}

# A new method is one row here: it is then taken to the optimum, run over gloo, and stopped and resumed.
CASES = {
    "spdo": smooth(tdo.SPDO, {"mu": MU}),
    "spdo-no-mu": smooth(tdo.SPDO, {}),
    "spdo-fixed": smooth(tdo.SPDO, {**FIXED, "mu": MU, "tracker_init": "exact"}),
    "spdo-torch-inner": smooth(tdo.SPDO, {"lam": 1.0, "inner": SGD}),
    "accelerated-spdo": smooth(tdo.AcceleratedSPDO, {"mu": MU}),
    "accelerated-spdo-no-mu": smooth(tdo.AcceleratedSPDO, {}),
    "accelerated-spdo-fixed": smooth(tdo.AcceleratedSPDO, {**FIXED, "mu": MU, "tracker_init": "zero"}),
    "accelerated-spdo-convex": smooth(tdo.AcceleratedSPDO, {**FIXED, "mu": 0.0}),
    "accelerated-spdo-tree": smooth(tdo.AcceleratedSPDO, {"gossip": tdo.TreeAverage()}, topology=tdo.Topology.ring(5)),
    "sonata": Case(tdo.SONATA, {}),
    "sonata-nesterov": Case(tdo.SONATA, {"lam": 1.0, "inner": tdo.NesterovDescent()}),
    "sonata-linear": Case(tdo.SONATA, {"surrogate": "linear"}),
    "gradient-tracking": Case(tdo.GradientTracking, {}, rounds=600),
    "gradient-tracking-inner": Case(tdo.GradientTracking, {"inner": tdo.GradientDescent(0.1, 4)}),
    "prox-ed": Case(tdo.PUDA, {}),
    "extra": Case(tdo.PUDA, {"variant": "extra"}),
    "diging": Case(tdo.PUDA, {"variant": "diging"}, rounds=1000),
    "dpag": Case(tdo.DPAG, {"mu": MU}),
    "mudag": smooth(tdo.Mudag, {"mu": MU}),
    "opapc": smooth(tdo.OPAPC, {"mu": MU}, rounds=600),
    "apm-c": smooth(tdo.APMC, {"mu": MU}, rounds=600),
    "lazy-apm-c": smooth(tdo.APMC, {"mu": MU, "lazy": True}, rounds=600),
    "apm": Case(tdo.APM, {}, rounds=1000, tolerance=1e-2),  # its error falls as 1 / rounds
    "acc-vr-extra": smooth(tdo.AccVREXTRA, {"mu": MU, **SAMPLED}, rounds=1000),
    "acc-vr-diging": smooth(tdo.AccVRDIGing, {"mu": MU, **SAMPLED}, rounds=1500),
    "pmgt-lsvrg": Case(tdo.PMGTLSVRG, SAMPLED, rounds=800),
    "vr-extra": Case(tdo.VREXTRA, SAMPLED, rounds=1200),
    "dcatalyst-sonata": Case(tdo.SONATA, {}, {"mu": MU}),
    "dcatalyst-sonata-no-mu": Case(tdo.SONATA, {}, {}),
    "dcatalyst-sonata-convex": Case(tdo.SONATA, FIXED, {"delta": 0.5, "mu": 0.0}),
    "dcatalyst-sonata-linear": Case(tdo.SONATA, {"surrogate": "linear"}, {"mu": MU}),
    "dcatalyst-spdo": smooth(tdo.SPDO, FIXED, {"delta": 0.5, "mu": MU, "inner_rounds": 3}),
    "dcatalyst-puda": Case(tdo.PUDA, {}, {"mu": MU}, rounds=600),
    "dcatalyst-pmgt-lsvrg": Case(tdo.PMGTLSVRG, SAMPLED, {"mu": MU}, rounds=1000),
    "dcatalyst-vr-extra": Case(tdo.VREXTRA, SAMPLED, {"mu": MU}, rounds=1500),
    "push-sum-directed": Case(tdo.PushSumSONATA, {}, topology=tdo.Topology.directed_ring(5), rounds=1200),
    "push-sum-time-varying": Case(
        tdo.PushSumSONATA,
        {"surrogate": "linear"},
        topology=tdo.Topology.time_varying(5, [[(0, 1), (0, 2), (3, 4)], [(1, 3), (2, 3), (4, 0)]]),
        rounds=1500,
    ),
    "dane": Case(tdo.presets.dane, {}, topology=STAR),
    "s-dane": smooth(tdo.presets.s_dane, {"mu": MU}, topology=STAR),
    "accelerated-s-dane": smooth(tdo.presets.accelerated_s_dane, {"mu": MU}, topology=STAR),
    "sonata-star": preset("sonata_star", topology=STAR),
    "accelerated-sonata-star": preset("accelerated_sonata_star", topology=STAR, mu=MU),
    "accelerated-sonata": preset("accelerated_sonata", mu=MU),
    "accelerated-sonata-linear": preset("accelerated_sonata", mu=MU, surrogate="linear"),
    "inexact-accelerated-sonata": preset("inexact_accelerated_sonata", mu=MU),
    "accelerated-extra": preset("accelerated_extra", mu=MU, rounds=1000),
    "paper-mudag": preset("mudag", prox=False, mu=MU),
    "paper-dpag": preset("dpag", mu=MU),
    "paper-inexact-pdo": preset("inexact_pdo", mu=MU),
    "paper-spdo": preset("spdo", prox=False, mu=MU, rounds=1500),
    "paper-accelerated-spdo": preset("accelerated_spdo", prox=False, mu=MU, rounds=600),
    "paper-dcatalyst-puda": preset("dcatalyst_puda", mu=MU, rounds=600),
    "paper-dcatalyst-pmgt-lsvrg": preset("dcatalyst_pmgt_lsvrg", mu=MU, rounds=1000, **SAMPLED),
    "paper-dcatalyst-vr-extra": preset("dcatalyst_vr_extra", mu=MU, rounds=1500, **SAMPLED),
    "local-spdo": smooth(tdo.SPDO, {"local_steps": 4, "inner": SGD, "mu": MU}, rounds=1200),
    "local-spdo-lam": smooth(tdo.SPDO, {"local_steps": 4, "inner": SGD, "lam": 1.0}, rounds=1200),
    "local-spdo-adam": smooth(tdo.SPDO, {"local_steps": 4, "inner": ADAM}, rounds=1500),
    "local-accelerated-spdo": smooth(tdo.AcceleratedSPDO, {"local_steps": 4, "inner": SGD}, rounds=1600),
    "local-sonata": smooth(tdo.SONATA, {"local_steps": 4, "inner": SGD}, rounds=1000),
    "local-gradient-tracking": smooth(tdo.GradientTracking, {"local_steps": 4, "lr": 0.2}, rounds=1000),
    "local-dcatalyst": smooth(tdo.SONATA, {"local_steps": 4, "inner": SGD}, {}, rounds=1200),
}
