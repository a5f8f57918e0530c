"""The self-tuning defaults against the best of a grid over lam, the gossip steps and the messages a round."""

import itertools
import math

import torch
from common import cost, parser, problem, row

import torchdecopt as tdo

WORKERS = 25
GRAPHS = {
    "ring": (tdo.Topology.ring(WORKERS), (8, 11, 6)),
    "torus": (tdo.Topology.torus(5, 5), (2, 3, 1)),
    "erdos_renyi": (tdo.Topology.erdos_renyi(WORKERS, 0.3), (4, 3, 2)),
}
LAMS = {  # steps of a factor 2
    "digits": [0.003125 * 2**k for k in range(8)],
    "mnist": [0.025 * 2**k for k in range(7)],
    "ridge": [0.0015625 * 2**k for k in range(8)],
}
METHODS = {
    "accelerated_spdo": lambda params, backend, mu: tdo.AcceleratedSPDO(params, backend, mu=mu),
    "accelerated_spdo, no mu": lambda params, backend, mu: tdo.AcceleratedSPDO(params, backend),
    "dcatalyst_sonata": lambda params, backend, mu: tdo.DCatalyst(tdo.SONATA(params, backend), mu=mu),
    "spdo": lambda params, backend, mu: tdo.SPDO(params, backend, mu=mu),
    "sonata": lambda params, backend, mu: tdo.SONATA(params, backend),
}


def best_of_grid(task, name, graph, budget):
    """Accelerated-SPDO's best setting. A run stops once it costs more than the best so far, or the default."""
    topology, steps = GRAPHS[graph]
    best, setting = budget, "none at or below the default's cost"
    for messages, m in itertools.product((1, 2), steps):
        last = math.inf
        for lam in reversed(LAMS[name]):
            backend, gossip = tdo.InProcessBackend(topology), tdo.ChebyshevGossip(m)
            optimizer = tdo.AcceleratedSPDO(task.restart(), backend, lam, task.mu, gossip=gossip, messages=messages)
            if (found := cost(task, optimizer, best)) < best:
                best, setting = found, f"λ {lam:g}, M {m}, {messages} message(s)"
            if not (error := task.grad_norm()) < 3 * last:
                break  # lam has become too small for this gossip
            last = error
    return best, setting


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs="+", default=list(LAMS), choices=list(LAMS))
    arguments.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    arguments.add_argument("--no-grid", action="store_true", help="run the defaults only")
    args = arguments.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    row("data", "graph", "alpha", *args.methods, *([] if args.no_grid else ["grid", "ratio", "best setting"]))
    for name, graph, alpha in itertools.product(args.datasets, GRAPHS, (0.01, 0.1, 1, 10)):
        task, costs = problem(name, args.root, WORKERS, alpha), []
        for method in args.methods:
            optimizer = METHODS[method](task.restart(), tdo.InProcessBackend(GRAPHS[graph][0]), task.mu)
            costs.append(cost(task, optimizer, 30_000))
        if not args.no_grid:
            best, setting = best_of_grid(task, name, graph, min(costs[0], 3000))
            costs += [best, round(costs[0] / best, 2), setting]
        row(name, graph, alpha, *costs)


if __name__ == "__main__":
    main()
