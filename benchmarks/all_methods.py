"""Every method with its default settings, on the same two problems: the cost to a gradient norm of 1e-4."""

import torch
from common import parser, row
from headline import build

PROBLEMS = {
    "digits": "",
    "a9a": "dataset=libsvm dataset.path={root}/libsvm/a9a problem=logistic problem.l2=1e-3 "
    "partition=iid topology=torus workers=16",
}
METHODS = [
    *("accelerated_spdo", "dcatalyst_sonata", "spdo", "sonata", "push_sum_sonata"),
    *("mudag", "dpag", "opapc", "apm_c", "apm", "accelerated_extra", "dcatalyst_puda", "dcatalyst_sonata_linear"),
    *("gradient_tracking", "sonata_linear", "puda", "extra", "diging"),
    *("acc_vr_extra", "acc_vr_diging", "dcatalyst_vr_extra", "dcatalyst_pmgt_lsvrg", "vr_extra", "pmgt_lsvrg"),
    *("decentralized_sgd", "decentralize inner=sgd"),
]
BUDGET = 20_000  # exchanges, as in the app


def costs(overrides):
    """Past 100 rounds it looks after every hundredth part more."""
    job = build(*overrides.split())
    method = job.method
    while (error := job.evaluator.measure()["grad_norm"]) > 1e-4 and method.exchanges < BUDGET:
        for _ in range(max(1, method.rounds // 100)):
            job.round()
    if not error <= 1e-4:
        return f"ends at {error:.0e}", "", ""
    return method.exchanges, f"{method.bytes_sent / 1e6:.2f}", round(job.grad_evals())


if __name__ == "__main__":
    root = parser(__doc__).parse_args().root
    torch.set_num_threads(1)
    row("method", *(f"{name}: {cost}" for name in PROBLEMS for cost in ("exchanges", "MB", "gradients")))
    for method in METHODS:
        found = [costs(f"method={method} {problem.format(root=root)}") for problem in PROBLEMS.values()]
        row(f"`{method}`", *found[0], *found[1])
