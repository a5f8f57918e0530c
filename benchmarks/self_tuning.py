"""The self-tuning defaults against the best of a grid over lam, the gossip steps and the messages a round.

The tuner's constants were chosen on digits, mnist and ridge. The default data are others, though one rule of it
was narrowed after a first run on mushrooms.
"""

import itertools
import math

import torch
from common import cost, parser, problem, row

import torchdecopt as tdo

WORKERS, BUDGET = 25, 30_000
GRAPHS = {
    "ring": (tdo.Topology.ring(WORKERS), (8, 11, 6)),
    "torus": (tdo.Topology.torus(5, 5), (2, 3, 1)),
    "erdos_renyi": (tdo.Topology.erdos_renyi(WORKERS, 0.3), (4, 3, 2)),
}
DATA = ("a9a", "mushrooms", "diabetes", "digits", "mnist", "ridge")
METHODS = {
    "accelerated_spdo": lambda params, backend, mu: tdo.AcceleratedSPDO(params, backend, mu=mu),
    "accelerated_spdo, no mu": lambda params, backend, mu: tdo.AcceleratedSPDO(params, backend),
    "dcatalyst_sonata": lambda params, backend, mu: tdo.DCatalyst(tdo.SONATA(params, backend), mu=mu),
    "spdo": lambda params, backend, mu: tdo.SPDO(params, backend, mu=mu),
    "sonata": lambda params, backend, mu: tdo.SONATA(params, backend),
}


def best_of_grid(task, graph):
    """Accelerated-SPDO's best setting. λ halves from the largest curvature until a run is far worse than the last.

    A run stops once it costs more than the grid's best so far, which cannot change the result.
    """
    topology, steps = GRAPHS[graph]
    largest = tdo.estimate_constants(task.restart(), tdo.InProcessBackend(topology), task).L_max
    best, setting = BUDGET, "none"
    for messages, m in itertools.product((1, 2), steps):
        last = math.inf
        for lam in (largest / 2**k for k in range(14)):
            backend, gossip = tdo.InProcessBackend(topology), tdo.ChebyshevGossip(m)
            optimizer = tdo.AcceleratedSPDO(task.restart(), backend, lam, task.mu, gossip=gossip, messages=messages)
            if (found := cost(task, optimizer, best)) < best:
                best, setting = found, f"λ {lam:.2g}, M {m}, {messages} message(s)"
            if not (error := task.grad_norm()) < 3 * max(last, 1e-4):
                break
            last = error
    return best, setting


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs="+", default=DATA[:3], choices=DATA)
    arguments.add_argument("--methods", nargs="+", default=list(METHODS)[:3], choices=list(METHODS))
    arguments.add_argument("--no-grid", action="store_true", help="run the defaults only")
    args = arguments.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    row("data", "graph", "alpha", *args.methods, *([] if args.no_grid else ["grid", "ratio", "best setting"]))
    for name, graph, alpha in itertools.product(args.datasets, GRAPHS, (0.01, 0.1, 1, 10)):
        task, costs = problem(name, args.root, WORKERS, alpha), []
        for method in args.methods:
            optimizer = METHODS[method](task.restart(), tdo.InProcessBackend(GRAPHS[graph][0]), task.mu)
            costs.append(cost(task, optimizer, BUDGET))
        if not args.no_grid:
            best, setting = best_of_grid(task, graph)
            costs += [best, round(costs[0] / best, 2), setting]
        row(name, graph, alpha, *costs)


if __name__ == "__main__":
    main()
