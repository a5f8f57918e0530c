"""The command line, in one process."""

import io
import json
import math
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pinned
import pytest
import torch
from conftest import assert_same_run, read_run
from reference import elastic_net
from scipy.optimize import minimize
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from torchdecopt.experiment.app import CONF
from torchdecopt.experiment.predict import Predictor
from torchdecopt.experiment.training.job import Job
from torchdecopt.experiment.training.run_directory import RunDirectory

X, Y = (part[:1500] for part in load_digits(return_X_y=True))
X = np.c_[X / 16, np.ones(1500)]
KEYS = {
    "round",
    "exchanges",
    "bytes_sent",
    "grad_evals",
    "seconds",
    "loss",
    "grad_norm",
    "consensus_error",
    "test_accuracy",
}


def choices(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def coefficients(model):
    return torch.cat([model["weight"], model["bias"][:, None]], 1).numpy()


def test_the_default_job(app):
    result = app(name=None, plot=True)
    (directory,) = Path("outputs").glob("*/*")
    run = read_run(directory)
    assert result.code == 0 and "converged" in result.out and (directory / "convergence.png").stat().st_size > 5000
    assert run.summary.pop("quality")["test"]["accuracy"] == run.summary["test_accuracy"]
    assert np.mean([*run.summary.pop("accuracy_by_client").values()]) == pytest.approx(run.summary["client_accuracy"])
    assert run.summary == {**run.metrics[-1], "status": "converged", "format_version": 1}
    assert KEYS | {"lam", "gossip_steps"} <= run.summary.keys() and run.metrics[0]["loss"] == pytest.approx(
        math.log(10)
    )
    torch.nn.Linear(64, 10).load_state_dict(run.model)


@pytest.mark.parametrize("method", ["spdo", "accelerated_spdo", "sonata", "dcatalyst_sonata", "gradient_tracking"])
def test_unequal_shards_reach_scikit_learns_pooled_optimum(app, method):
    run = app(
        f"method={method} partition=dirichlet_unequal partition.alpha=0.5 "
        "workers=4 dtype=float64 problem.l2=0.1 stop.grad_norm=1e-9"
    )
    model = LogisticRegression(C=1 / 150, fit_intercept=False, solver="newton-cg", tol=1e-12).fit(X, Y)
    assert run.summary["status"] == "converged"
    np.testing.assert_allclose(coefficients(run.model), model.coef_, atol=1e-7)


def hinge(margins):
    return np.where(margins < 0, 0.5 - margins, np.where(margins < 1, (1 - margins) ** 2 / 2, 0))


@pytest.mark.parametrize(
    ("problem", "objective"),
    [
        ("logistic", lambda w, s: np.logaddexp(0, -s * (X @ w)).mean()),
        ("smooth_hinge", lambda w, s: hinge(s * (X @ w)).mean()),
        ("ridge", lambda w, s: ((X @ w - s) ** 2).mean() / 2),
        (
            "huber problem.huber_slope=0.02",
            lambda w, s: (
                ((X @ w - s) ** 2).mean() / 2 + np.where(abs(w) < 0.02, w**2 / 2, 0.02 * (abs(w) - 0.01)).sum()
            ),
        ),
    ],
    ids=["logistic", "hinge", "ridge", "huber"],
)
def test_problems_and_the_reference_optimum_match_scipy(app, problem, objective):
    run = app(
        f"problem={problem} problem.positive=[1,4] problem.l2=0.1 problem.reference=true "
        "workers=5 dtype=float64 stop.grad_norm=1e-8"
    )
    signs = np.where(np.isin(Y, [1, 4]), 1.0, -1.0)
    best = minimize(lambda w: objective(w, signs) + 0.05 * w @ w, np.zeros(65), jac="3-point", tol=1e-9)
    np.testing.assert_allclose(coefficients(run.model)[0], best.x, atol=1e-6)
    assert run.metrics[0]["distance"] == pytest.approx(best.x @ best.x, rel=1e-5) and run.summary["distance"] < 1e-12
    assert (
        run.metrics[0]["objective_gap"] == pytest.approx(run.metrics[0]["loss"] - best.fun)
        and run.summary["test_accuracy"] > 0.8
    )


def test_long_least_squares_shards_reach_the_closed_form_through_their_condensed_samples(app):
    rng = np.random.default_rng(0)
    x = rng.normal(3, 1, (40_001, 7))
    y = x @ rng.normal(size=7) + np.sin(x[:, 0]) + 2
    np.savez("long.npz", x=x, y=y)
    run = app(
        "dataset=npz dataset.path=long.npz problem=ridge problem.standardize_target=false problem.reference=true",
        "partition=dirichlet_unequal partition.alpha=100 workers=3 dtype=float64 stop.grad_norm=1e-9",
    )
    x = np.c_[x, np.ones(len(x))]
    best = np.linalg.solve(x.T @ x / len(x) + 0.01 * np.eye(8), x.T @ y / len(x))
    least = np.mean((x @ best - y) ** 2) / 2 + 0.005 * best @ best
    np.testing.assert_allclose(coefficients(run.model)[0], best, atol=1e-7)
    assert run.summary["loss"] == pytest.approx(least, rel=1e-11)
    assert run.metrics[0]["objective_gap"] == pytest.approx(np.mean(y**2) / 2 - least, rel=1e-11)


def test_the_saved_model_has_the_exact_zeros_of_the_l1_solution(app):
    run = app(
        "method=dcatalyst_sonata problem=logistic problem.positive=[3] "
        "problem.l1=0.01 problem.l2=0 problem.penalize_bias=false",
        "problem.reference=true workers=5 dtype=float64 stop.grad_norm=1e-8",
    )
    model = elastic_net(C=1 / 15, l1_ratio=1, tol=1e-9, max_iter=10**4).fit(X[:, :-1], Y == 3)
    np.testing.assert_allclose(coefficients(run.model)[0], [*model.coef_[0], *model.intercept_], atol=1e-4)
    assert np.array_equal(run.model["weight"] == 0, model.coef_ == 0) and run.summary["distance"] < 1e-8


# One of each kind. test_methods.py resumes them all.
RESUMED = {"accelerated_spdo", "dcatalyst_sonata", "dcatalyst_vr_extra", "push_sum_sonata", "mudag", "decentralize"}


@pytest.mark.parametrize(
    "method", sorted({*RESUMED, *choices("method"), *(f"sonata_paper/{n}" for n in choices("method/sonata_paper"))})
)
def test_every_method_descends_and_resumes_to_the_bit(app, method):
    extra = "topology=star" * ("dane" in method or "star" in method)
    extra += "batch_size=8" * ("svrg" in method or "vr_" in method)
    extra += "inner=sgd" * (method == "decentralize")
    command = f"method={method} {extra} workers=4 dataset.limit=120 eval.every=2"
    whole = app(command, "stop.rounds=6", name="whole")
    assert whole.code == 0 and whole.summary["loss"] < whole.metrics[0]["loss"], whole.err
    if method in RESUMED:
        app(command, "stop.rounds=3")
        assert_same_run(app("resume=run stop.rounds=6"), whole)


@pytest.mark.parametrize(
    "override",
    [
        *(f"topology={name} method=push_sum_sonata" for name in choices("topology") if name != "edge_list"),
        *(f"partition={name}" for name in choices("partition")),
        *(f"gossip={name} topology=star" for name in choices("gossip")),
        *(f"inner={name} method=sonata" for name in choices("inner")),
        *(f"inner=nesterov inner/stop={name} method=sonata" for name in choices("inner/stop")),
        *(f"prox={name} method=puda" for name in choices("prox")),
        "model=cnn method=spdo local_steps=5 inner=adamw inner.lr=0.01 batch_size=16 eval.workers=true stop.rounds=6",
        *(f"codec={name} method=decentralize inner=adamw topology=one_peer" for name in choices("codec")),
        "codec=quantize codec.bits=8",
        "method=sonata local_steps=3 inner=adamw overlap=true share_moments=true method.tracker_gain=0.5",
        "model=mlp problem.weighting=uniform partition=dirichlet_unequal",
        "model._target_=torch.nn.Linear +model.in_features=64 +model.out_features=10",
        "dataset=synthetic_ridge problem=ridge model=linear_no_bias method.mu=hessian diagnose=true",
    ],
)
def test_every_choice_runs(app, override):
    run = app("workers=4 stop.rounds=3", override)
    assert run.code == 0 and run.summary["loss"] < run.metrics[0]["loss"], run.err


def test_a_users_module_with_dropout_and_batch_norm_resumes_to_the_bit(app):
    Path("my_net.py").write_text(
        "from torch import nn\n"
        "def net(outputs):\n"
        "    return nn.Sequential(nn.Flatten(), nn.Linear(64, 9), "
        "nn.BatchNorm1d(9), nn.Dropout(), nn.Linear(9, outputs))\n"
    )
    command = (
        "model._target_=my_net.net method=dcatalyst_sonata local_steps=3 "
        "inner=sgd inner.momentum=0.5 batch_size=50 workers=3"
    )
    whole = app(command, "stop.rounds=9", name="whole")
    stopped = app(command, "stop.rounds=5")
    assert_same_run(app("resume=run stop.rounds=9", name="fork"), whole)
    assert read_run(Path("run")).summary == stopped.summary and whole.summary["grad_evals"] == pytest.approx(
        27 * 50 / 500
    )
    assert whole.model["2.running_mean"].any()


@pytest.mark.parametrize(
    ("override", "word"),
    [
        ("worker=3", "worker"),
        ("partition.alfa=1", "partition.alfa"),
        ("method=sdpo", "sdpo"),
        ("workers=many", "many"),
        ("workers=0", "workers"),
        ("workers=10000000", "limit"),
        ("workers=2000", "1500"),
        ("partition.alpha=-1", "alpha"),
        ("partition.alpha=abc", "alpha"),
        ("method.lam=-1", "lam"),
        ("+method.lamda=1", "lamda"),
        ("dtype=float16", "dtype"),
        ("device=tpu", "device"),
        ("problem.l2=-1", "problem.l2"),
        ("problem.l1=0.1", "takes no prox"),
        ("problem=logistic", "problem.positive"),
        ("topology=directed_ring", "push_sum_sonata"),
        ("topology=hypercube workers=6", "power of two"),
        ("topology.weights=best", "weights"),
        ("method=puda gossip=fast", "gossip"),
        ("batch_size=8", "batch_size"),
        ("local_steps=8", "inner"),
        ("dataset=csv", "dataset.path"),
        ("dataset=synthetic_ridge", "problem=ridge"),
        ("stop.distance=1", "problem.reference"),
        ("resume=nowhere", "nowhere"),
        ("model._target_=no.such.Net", "no.such.Net"),
        ("topology=one_peer", "fixed graph"),
        ("method=decentralize", "inner=adamw"),
        ("overlap=true", "local_steps"),
        ("codec=quantize codec.bits=1", "bits"),
        ("model=transformer", "dataset=text"),
        ("seed=1,2", "multirun"),
    ],
)
def test_a_mistake_is_named_in_one_line(app, override, word):
    run = app(override)
    assert run.code == 2 and run.err.count("\n") == 1 and word in run.err and run.metrics is None, run.err


def test_an_old_run_is_kept_and_another_set_up_is_refused(app):
    app("stop.rounds=2")
    files = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert "holds an earlier run" in app("stop.rounds=3").err
    for override in ("method=sonata", "topology=path", "model=mlp", "workers=4"):
        assert f"another {override.split('=')[0]}" in app("resume=run", override).err
    assert files == {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


def test_a_crash_loses_no_line_and_doubles_none(app):
    whole = app("stop.rounds=12", name="whole")
    app("stop.rounds=9 checkpoint.every=4")
    newest = max(Path("run/checkpoints").iterdir()) / "workers-0-7.pt"
    newest.write_bytes(newest.read_bytes()[:999])
    with Path("run/metrics.jsonl").open("a") as file:
        file.write('{"round": 10, "exch')
    with pytest.warns(UserWarning, match="falling back"):
        assert_same_run(app("resume=run stop.rounds=12", name=None) and read_run(Path("run")), whole)


def test_the_exchange_budget_is_not_overrun(app):
    run = app("stop.exchanges=50 method.lam=1 gossip=plain gossip.steps=4")
    assert (run.summary["status"], run.summary["exchanges"]) == ("budget", 48)


def test_divergence_fails_the_command_but_not_the_rest_of_a_sweep(app):
    result = app("-m method=gradient_tracking method.lr=1e30,1e4,0.1 stop.rounds=20 hydra.sweep.dir=sweep", name=None)
    runs = [read_run(Path("sweep", str(job))) for job in range(3)]
    assert result.code == 1 and [run.summary["status"] for run in runs] == ["diverged", "diverged", "budget"]
    assert runs[0].model is None and "NaN" not in Path("sweep/0/metrics.jsonl").read_text()
    assert "diverged" in Path("sweep/report/report.html").read_text()
    assert app("method=gradient_tracking method.lr=1e4").code == 1


def test_a_failed_job_does_not_end_a_sweep_and_a_second_go_skips_what_is_done(app):
    command = "-m method=gradient_tracking method.lr=-1,0.1 stop.rounds=5 hydra.sweep.dir=sweep"
    result = app(command, name=None)
    first = read_run(Path("sweep/1"))
    assert result.code == 2 and "lr must be" in Path("sweep/failures/0.txt").read_text() and len(first.metrics) == 6
    assert (
        "resuming" in app(command.replace("-1,", "0.2,"), name=None).err and not Path("sweep/failures/0.txt").exists()
    )
    assert read_run(Path("sweep/1")).metrics == first.metrics


def test_optuna_goes_on_past_trials_that_fail(app):
    search = "hydra/sweeper=optuna hydra/sweeper/sampler=grid hydra.sweeper.n_jobs=1 hydra.sweep.dir=sweep"
    result = app(f"-m {search} method=gradient_tracking method.lr=choice(-1,0.3,1e4,0.01) stop.rounds=9", name=None)
    assert result.code == 0 and "failed: " in result.err and "diverged: " in result.err
    assert "method.lr: 0.3" in Path("sweep/optimization_results.yaml").read_text()


@pytest.mark.parametrize("scheduler", [False, True])
def test_a_job_that_was_cut_short_resumes_its_own_directory(app, monkeypatch, scheduler):
    command, name = "stop.rounds=12 checkpoint.every=4", None if scheduler else "run"
    whole, take_round = app(command, name="whole"), Job.round
    if scheduler:
        monkeypatch.setenv("SLURM_JOB_ID", "7")

    def dying(job):
        if job.method.rounds == 6:
            (own,) = Path().glob(name or "outputs/*/*")
            with pytest.raises(ValueError, match="still running"), RunDirectory(own).claimed():
                pass
            raise SystemExit(9)
        take_round(job)

    with mock.patch.object(Job, "round", dying):
        assert app(command, name=name).code == 9
    if scheduler:
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    else:
        assert "holds an earlier run" in app(command, "seed=1").err
    assert "at round 4" in app(command, name=name).err
    (directory,) = Path().glob(name or "outputs/*/*")
    assert_same_run(read_run(directory), whole)
    assert scheduler or "holds an earlier run" in app(command).err


def test_a_python_that_hydra_fails_on_is_refused(app, monkeypatch):
    newer = mock.Mock(version_info=(3, 14, 0), stderr=io.StringIO(), argv=[])
    monkeypatch.setattr("torchdecopt.experiment.app.sys", newer)
    assert app("stop.rounds=1").code == 2
    assert "needs Python 3.11 to 3.13" in sys.modules["torchdecopt.experiment.app"].sys.stderr.getvalue()


def test_a_parallel_sweep_returns_each_final_metric(app):
    Path("spy.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Spy(Callback):\n"
        "    def on_job_end(self, config, job_return, **kwargs):\n"
        "        open(config.hydra.runtime.output_dir + '/returned', 'w').write(repr(job_return.return_value))\n"
    )
    sys.path.append(str(Path.cwd()))
    result = app(
        "-m hydra/launcher=joblib hydra.launcher.n_jobs=2 partition.alpha=0.1,1,10 "
        "stop.rounds=3 +hydra.callbacks.spy._target_=spy.Spy",
        name=None,
    )
    (sweep,) = Path("multirun").glob("*/*")
    assert result.code == 0 and (sweep / "report" / "report.csv").exists()
    for job in "012":
        assert float((sweep / job / "returned").read_text()) == read_run(sweep / job).summary["grad_norm"]


def test_help_and_tensorboard(app):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    assert "accelerated_spdo" in app("--help").out
    run = app("tensorboard=true stop.rounds=3")
    logged = EventAccumulator("run/tensorboard").Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx([line["loss"] for line in run.metrics])


def test_a_failed_download_says_where_to_put_the_files(app, monkeypatch):
    def offline(self):
        raise RuntimeError("no network")

    monkeypatch.setattr("torchvision.datasets.MNIST.download", offline)
    run = app("dataset=fashion_mnist dataset.root=empty")
    assert run.code == 2 and "empty/FashionMNIST/raw" in run.err and "train-images-idx3-ubyte" in run.err


def test_mnist_is_read_from_its_root(app, mnist_root):
    run = app(f"dataset=mnist dataset.root={mnist_root} dataset.limit=2000 stop.grad_norm=1e-2")
    assert run.summary["status"] == "converged" and run.summary["test_accuracy"] > 0.85


def test_a_format_1_run_directory_resumes(app):
    shutil.copytree(Path(__file__).parents[1] / "format1" / "run", "run")
    before = read_run(Path("run")).metrics
    run = app("resume=run stop.rounds=500 stop.grad_norm=1e-8")
    assert run.summary["status"] == "converged" and run.metrics[: len(before)] == before
    assert json.loads(Path("run/run.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("name", pinned.APP)
def test_the_released_run_directories_go_on_as_they_did(app, name, pins):
    shutil.copytree(pins / name, "run")
    run, expected = app("resume=run stop.rounds=8"), read_run(pins / f"{name}-continued")
    for ours, theirs in zip(run.metrics, expected.metrics, strict=True):
        assert {name: ours[name] for name in theirs} | {"seconds": 0} == pytest.approx(
            theirs | {"seconds": 0}, rel=1e-6
        )
    torch.testing.assert_close(run.model, expected.model, rtol=0, atol=1e-10)


@pytest.mark.parametrize("key", ["problem.l2", "problem.last_worker_scale", "model.bias"])
def test_jobs_that_differ_only_by_interpolation_each_get_their_own_optimum(app, key):
    values = ("true", "false") if key == "model.bias" else (1.0, 0.1)
    cases = f"cases={{a:{{v:{values[0]}}},b:{{v:{values[1]}}}}} problem.l2=0.3 ++{key}='${{cases[${{case}}].v}}'"
    for case in "ab":
        small = "workers=2 dataset.limit=40 dtype=float64 problem.reference=true stop.grad_norm=1e-7"
        run = app(small, cases, f"case={case}", name=case)
        assert run.summary["distance"] < 1e-10 and abs(run.summary["objective_gap"]) < 1e-10, run.err


@pytest.mark.parametrize("size", ["quick", "paper"])
@pytest.mark.parametrize("name", choices("experiment"))
def test_experiments_compose(app, name, size):
    run = app(f"--cfg=job --resolve experiment={name} size={size}", name=None)
    assert run.code == 0 and f"size: {size}" in run.out, run.err


@pytest.mark.parametrize(
    ("words", "steps"),
    [
        ("method=spdo_paper/inexact_pdo", 3),
        ("method=spdo_paper/inexact_pdo problem.l2=0.0 inner.steps=10", 1),
        ("method=spdo_paper/accelerated_spdo", 10),
        ("method=spdo_paper/inexact_pdo gossip.steps=20", 20),
    ],
)
def test_each_curve_of_the_spdo_figure_has_its_own_gossip_unless_told(app, words, steps):
    run = app(f"--cfg=job --resolve --package=method.gossip experiment=spdo_fig1 {words}", name=None)
    assert f"steps: {steps}\n" in run.out, run.err


def test_a_released_run_keeps_its_shards_when_its_partition_is_named_again_and_then_predicts(app, pins):
    shutil.copytree(pins / "default", "run")
    with pytest.raises(ValueError, match="torchdecopt resume=run"):
        Predictor("run")
    for rounds in (4, 5):
        assert app(f"resume=run partition=dirichlet stop.rounds={rounds}").code == 0
    assert np.sum(json.loads(Path("run/run.json").read_text())["class_counts"]) == 60
    images, labels = load_digits(return_X_y=True)
    assert ((Predictor("run").predict(images[:60]).table.prediction == "0|1|2") == (labels[:60] < 3)).mean() > 0.9
