"""Runs the papers' experiments at their size, prints what each run reached, and draws the figures.

Sweeps are kept in --out, and go on from where they stopped.
"""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from common import parser, row
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from torchdecopt.experiment.report.figures import png
from torchdecopt.experiment.report.runs import COSTS, differing, find, group, trend


class Panel(NamedTuple):
    """The metric against a cost; or, if ``x`` is a setting or a constant, the exchanges to the tolerance against it."""

    experiment: str
    title: str
    metric: str
    x: str = "exchanges"
    only: str = ""
    keys: tuple[str, ...] = ("method",)


LINEAR = "experiment=dcatalyst_7_2 method=dcatalyst_sonata_linear"
VARIANTS = {  # SPDO's Figure 1 in parts of about half an hour, and the searches over the convex methods' settings
    "spdo_fig1_m10": "experiment=spdo_fig1 gossip.steps=10",
    "spdo_fig1": "experiment=spdo_fig1 problem.l2=0.01",
    "spdo_fig1_no_l2": "experiment=spdo_fig1 problem.l2=0.0 dataset.limit=5000",
    "apm_search": "experiment=dcatalyst_7_2 method=apm method.penalty=null,1,0.1,0.01,0.001 dataset.limit=6000",
    "apm_tuned": "experiment=dcatalyst_7_2 method=apm method.penalty=0.01",
    "linear_search": f"{LINEAR} +method.base.messages=1,2 method.delta=null,0.3 dataset.limit=6000",
    "linear_tuned": f"{LINEAR} +method.base.messages=1",
    "apm_c_search": "experiment=dcatalyst_b8_2 method=apm_c method.gossip_rate=0.4,0.8,1.6",
}


def figure_1(experiment, l2, title, steps="null", x="exchanges"):
    title = f"L2 {l2:g}, {'adaptive' if steps == 'null' else f'{steps} steps'}, {title}"
    return Panel(experiment, title, "grad_norm", x, f"problem.l2={l2} inner.steps={steps}")


FIGURES = {
    "spdo": [
        *(
            figure_1(experiment, 0.01, title, *view)
            for experiment, title in (("spdo_fig1_m10", "M 10"), ("spdo_fig1", "the best M"))
            for view in ((), ("null", "grad_evals"), ("10",))
        ),
        figure_1("spdo_fig1_m10", 0.0, "M 10"),
        figure_1("spdo_fig1_m10", 0.0, "M 10", "10"),
        figure_1("spdo_fig1_no_l2", 0.0, "the best M, 5000 images"),
    ],
    "spdo_settings": [
        *(
            Panel("spdo_fig2", f"Figure 2: {name}", "grad_norm", only=only, keys=("gossip.steps", "partition.alpha"))
            for name, only in (("tracking", "method=spdo_paper/gradient_tracking"), ("SPDO", "method=spdo_paper/spdo"))
        ),
        Panel("spdo_fig3", "Figure 3: SPDO", "grad_norm", keys=("case",)),
    ],
    "sonata": [
        Panel("sonata_ridge_similarity", "Ridge, fixed κ", "distance", "beta_over_mu"),
        Panel("sonata_ridge_kappa", "Ridge, fixed β/μ", "distance", "kappa"),
        Panel("sonata_hinge", "Smooth hinge on MNIST", "distance", "dataset.limit"),
    ],
    "dcatalyst": [
        Panel("dcatalyst_7_1", "7.1: fixed κ", "distance", "beta_over_mu"),
        Panel("dcatalyst_7_1_kappa", "7.1: fixed β/μ", "distance", "kappa"),
        Panel("dcatalyst_b8_1", "B.8.1: L2 logistic", "distance"),
        Panel("dcatalyst_7_3_1", "7.3.1: elastic net, sampled", "distance"),
        *(
            Panel("dcatalyst_7_3_2", f"7.3.2: ridge, batches of {size}", "distance", only=f"batch_size={size}")
            for size in (1, 100)
        ),
    ],
    "dcatalyst_convex": [
        Panel("dcatalyst_7_2", "7.2: L1 logistic", "objective_gap"),
        Panel("dcatalyst_b8_2", "B.8.2: Huber", "objective_gap"),
    ],
}
METRICS = {panel.experiment: panel.metric for panels in FIGURES.values() for panel in panels}
METRICS |= {"spdo_table4": "grad_norm"} | {name: "objective_gap" for name in VARIANTS if name not in METRICS}


def tolerance(run, metric):
    return run.setting("report.tolerance") or run.setting(f"stop.{metric}")


def sweep(name, root, out):
    if not (out / name / "report").exists():
        words = [*VARIANTS.get(name, f"experiment={name}").split(), "size=paper", f"hydra.sweep.dir={out / name}"]
        words += ["progress=false", "report.plot=false", *([] if "ridge" in name else [f"dataset.root={root}"])]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "torchdecopt", *words], stdout=sys.stderr, check=False)
        print(f"{name} took {(time.perf_counter() - start) / 60:.0f} minutes")
    runs, metric = find([out / name]), METRICS[name]
    row(name, "status", metric, "exchanges", "gradients", f"both to {tolerance(runs[0], metric)}", "constants")
    for curve in group(runs, differing(runs)):
        (run,) = curve.runs
        cost, known = run.cost(metric, tolerance(run, metric)), run.setup.get("constants", {})
        shown = [
            f"{key} {known[key]:.3g}" for key in ("kappa", "beta_over_mu", "delta", "sampled_delta") if known.get(key)
        ]
        last = [run.final(key) for key in (metric, "exchanges", "grad_evals")]
        row(curve.label, run.status, *last, cost and f"{cost['exchanges']}, {cost['grad_evals']:.0f}", ", ".join(shown))


def draw(panels, out):
    rows, columns = -(-len(panels) // 3), min(3, len(panels))
    figure = Figure(figsize=(13 * columns / 3, 4.6 * rows), layout="constrained")
    for k, panel in enumerate(panels, 1):
        ax, wanted = figure.add_subplot(rows, columns, k), dict(word.split("=") for word in panel.only.split())
        runs = [run for run in find([out / panel.experiment]) if wanted.items() <= run.overrides.items()]
        target = tolerance(runs[0], panel.metric)
        for number, curve in enumerate(group(runs, list(panel.keys))):
            label = curve.label.removeprefix("method=")
            style = {"color": f"C{number}", "linestyle": "--" if label.startswith(("dcat", "mudag", "dpag")) else "-"}
            if panel.x in COSTS:
                ax.semilogy(curve.runs[0].series(panel.x), curve.runs[0].series(panel.metric), label=label, **style)
                ax.locator_params(axis="x", nbins=5)
            else:
                x, y, exponent = trend(curve, panel.x, panel.metric, target)
                ax.loglog(x, y, marker="o", label=f"{label} ({exponent:z.2f})", **style)
                ax.set_xticks(x, [f"{float(f'{value:.2g}'):g}" for value in x])
                ax.xaxis.set_minor_formatter(NullFormatter())
                row(panel.experiment, label, "exponent", exponent)
        name = panel.metric.replace("_", " ")
        ax.set(title=panel.title, xlabel=COSTS.get(panel.x, panel.x))
        ax.set_ylabel(name if panel.x in COSTS else f"exchanges to {name} {target:g}")
        ax.grid(alpha=0.25)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize=7, frameon=False)
    return png(figure)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--out", type=Path, default=Path("multirun", "reproductions"))
    arguments.add_argument("--experiments", nargs="+", default=list(METRICS), choices=list(METRICS))
    args = arguments.parse_args()
    for name in args.experiments:
        sweep(name, args.root, args.out)
    for name, panels in FIGURES.items():
        if all((args.out / panel.experiment / "report").exists() for panel in panels):
            (Path(__file__).parents[1] / "docs" / "images" / f"{name}.png").write_bytes(draw(panels, args.out))


if __name__ == "__main__":
    main()
