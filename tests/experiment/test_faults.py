"""The app with simulated faults, and with ranks that really fail."""

import signal
import sys
import time
from pathlib import Path

import pytest
import torch
from conftest import assert_same_run, read_run
from fleet import Fleet

from torchdecopt.experiment import app as application
from torchdecopt.experiment.report.figures import convergence
from torchdecopt.experiment.report.runs import find, group

RIDGE = "dataset=synthetic_ridge dataset.samples=300 dataset.features=5 dataset.highest=5 problem=ridge partition=iid"
JOB = f"{RIDGE} dataset.standardize=true workers=3 dtype=float64 problem.reference=true stop.grad_norm=1e-9"


def test_simulated_faults_are_swept_resumed_and_marked(app):
    faults = "faults.absences=[[0,3,9]] faults.lose=0.1"
    whole = app(JOB, faults)
    assert whole.summary["status"] == "converged" and whole.summary["distance"] < 1e-16
    assert [line["alive"] for line in whole.metrics[:10]] == [3, 3, 2, 2, 2, 2, 2, 2, 3, 3]
    assert whole.metrics[4]["objective_gap"] is None and "3 workers at the end, after 2 changes" in whole.out
    app(JOB, faults, "stop.rounds=5", name="parts")
    assert_same_run(app("resume=parts stop.rounds=null", name="parts"), whole)
    marks = list(convergence(group(find([whole.path]), []), "grad_norm", None).axes[0].lines)
    assert [list(line.get_xdata()) for line in marks if line.get_marker() == "|"] == [
        [whole.metrics[2]["exchanges"], whole.metrics[8]["exchanges"]]
    ]
    assert not app("--multirun", JOB, "faults.sample=0.67,1 hydra.sweep.dir=sweep", name=None).code
    sampled, everyone = (read_run(Path("sweep", job)).summary for job in "01")
    assert sampled["distance"] < 1e-16 and sampled["round"] > everyone["round"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("elastic=true", "MASTER_ADDR must be set"),
        ("faults.away=3", "add faults.leave"),
        ("min_workers=2", "is for elastic=true"),
        ("faults.leave=0.1 method=puda", "PUDA cannot lose workers"),
    ],
)
def test_mistakes_are_explained(app, overrides, message):
    result = app(overrides)
    assert result.code == 2 and message in result.err


def command(post, overrides):
    sys.argv = ["torchdecopt", *f"{JOB} elastic=true timeout=2 progress=false report.plot=false {overrides}".split()]
    application.main()


@pytest.mark.slow
def test_an_elastic_run_outlives_rank_0_takes_it_back_and_resumes(app):
    endless = "stop.grad_norm=0 stop.rounds=100000 checkpoint.every=5 eval.every=3"
    with Fleet(3, command, endless) as fleet:

        def reach(ranks, alive, condition=lambda line: True):
            def done(_):
                time.sleep(0.1)
                runs = find(fleet.folder.glob("outputs/*/*")) if any(fleet.folder.glob("outputs/*/*/run.json")) else []
                last = runs[0].metrics[-1] if runs and runs[0].metrics else {}
                return last.get("alive") == alive and last["round"] > 5 and condition(last)

            fleet.until(ranks, done)

        reach(range(3), 3)
        fleet.kill(0)
        reach([1, 2], 2, lambda line: line["grad_norm"] < 1e-4 and line["distance"] > 1e-8)
        fleet.start(0)
        reach(range(3), 3, lambda line: line["distance"] < 1e-9)
        fleet.signal(2, signal.SIGTERM)
        assert fleet.wait(2) == 128 + signal.SIGTERM
        reach([0, 1], 2, lambda line: line["grad_norm"] < 1e-3)
        fleet.kill(0, 1)
        (directory,) = fleet.folder.glob("outputs/*/*")
        fleet.start(0, 1, 2, arguments=(f"resume={directory} stop.rounds=null eval.every=3",))
        assert [fleet.wait(rank) for rank in range(3)] == [0, 0, 0], fleet.log(0)
        result = read_run(directory)
    assert [line["round"] for line in result.metrics] == sorted({line["round"] for line in result.metrics})
    assert result.metrics[0]["round"] == 0 and result.summary["status"] == "converged"
    torch.testing.assert_close(result.model, app(JOB).model, atol=1e-8, rtol=0)
