import gc
import io
import json
import os
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if "app" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # so that no test pays for collecting among the imports' million objects


@pytest.fixture(scope="session")
def pins(tmp_path_factory):
    """The folder of all that support/pinned.py recorded."""
    folder = tmp_path_factory.mktemp("pins")
    shutil.unpack_archive(Path(__file__).parent / "format1" / "pinned.tar.xz", folder)
    return folder


@pytest.fixture(scope="session")
def pins2(tmp_path_factory):
    """The folder of all that support/record_format2.py recorded."""
    folder = tmp_path_factory.mktemp("pins2")
    shutil.unpack_archive(Path(__file__).parent / "format2" / "pinned.tar.xz", folder)
    return folder


@pytest.fixture(scope="session")
def optima():
    """scikit-learn's optimum of the test table's problem, without and with the L1 term."""
    from cases import FEATURES, L1, LABELS, MU
    from reference import elastic_net

    def fit(l1):
        model = elastic_net(
            C=1 / (40 * (MU + l1)),
            l1_ratio=l1 / (MU + l1),
            fit_intercept=False,
            tol=1e-14,
            max_iter=10**5,
        )
        return torch.from_numpy(model.fit(FEATURES.reshape(40, 4), LABELS.flatten()).coef_[0])

    return {False: fit(0), True: fit(L1)}


@pytest.fixture
def without_kernels(monkeypatch):
    """Takes the torch operations that a GPU takes, in place of the compiled CPU kernels."""
    monkeypatch.setattr("torchdecopt.kernels.library.load", lambda: None)


@pytest.fixture
def mnist_root():
    root = Path(os.environ.get("TORCHDECOPT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (root / "MNIST" / "raw" / "train-images-idx3-ubyte").exists():
        pytest.skip("full MNIST is absent; set TORCHDECOPT_DATA to a folder that holds MNIST/raw")
    return root


@pytest.fixture
def app(tmp_path, monkeypatch):
    """Runs the command line in this process, from an empty directory."""
    from hydra._internal.hydra import Hydra

    from torchdecopt.experiment import app
    from torchdecopt.experiment.cli import launch

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    monkeypatch.setenv("TORCHDECOPT_ONE_LINE_ERRORS", "1")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def mode(hydra, config_name, overrides, original=Hydra.get_mode):
        """Hydra composes all of the configuration a second time to learn this, which takes a third of a short run."""
        may_set_it = any("experiment" in word or "hydra.mode" in word for word in overrides)
        return original(hydra, config_name, overrides) if may_set_it or config_name != "config" else None

    monkeypatch.setattr(Hydra, "get_mode", mode)

    def run(*arguments, name="run", plot=False):
        place = [] if name is None else [f"hydra.run.dir={name}"]
        words = [word for argument in arguments for word in argument.split()]
        monkeypatch.setattr(sys, "argv", ["torchdecopt", *words, *place, "progress=false", f"report.plot={plot}"])
        launch.agreed_name.cache_clear()
        code, out, err = 0, io.StringIO(), io.StringIO()
        try:
            with redirect_stdout(out), redirect_stderr(err):
                app.main()
        except SystemExit as stop:
            code = 1 if isinstance(stop.code, str) else stop.code
        return SimpleNamespace(
            code=code, out=out.getvalue(), err=err.getvalue(), **vars(read_run(tmp_path / (name or "")))
        )

    return run


def read_run(path):
    def read(name, parse):
        return parse(path / name) if (path / name).exists() else None

    return SimpleNamespace(
        path=path,
        summary=read("summary.json", lambda file: json.loads(file.read_text())),
        metrics=read("metrics.jsonl", lambda file: [json.loads(line) for line in file.read_text().splitlines()]),
        model=read("model.pt", lambda file: torch.load(file, weights_only=True)),
    )


def assert_same_run(first, second):
    """The same metrics, timings aside, and the same model to the bit."""
    assert [{**line, "seconds": 0} for line in first.metrics] == [{**line, "seconds": 0} for line in second.metrics]
    torch.testing.assert_close(first.model, second.model, rtol=0, atol=0)
