"""The Hydra app."""

import logging
import math
import os
import secrets
import sys
import warnings
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import hydra
import torch.distributed as dist
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchdecopt import checks
from torchdecopt.errors import GossipError
from torchdecopt.experiment import ranks
from torchdecopt.experiment.run import run
from torchdecopt.experiment.run_directory import RunDirectory
from torchdecopt.network.rendezvous import first_value, init_process_group

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_EXPLAINED = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    FloatingPointError,
    GossipError,
    HydraException,
    OmegaConfBaseException,
)
_FULL_ERROR = "HYDRA_FULL_ERROR"
_OURS = "TORCHDECOPT_ONE_LINE_ERRORS"  # set when the app, not the user, asked Hydra for its exceptions

_diverged: list[Path] = []


@cache
def _launch() -> str:
    """This invocation's name, and its default directory: the same on all ranks, and after a restart."""
    return first_value("launch", f"{datetime.now():%Y-%m-%d/%H-%M-%S}-{secrets.token_hex(2)}")


def _by_size(size: str, quick: Any, paper: Any) -> Any:
    return quick if checks.choice("size", size, ("quick", "paper")) == "quick" else paper


OmegaConf.register_new_resolver("launch", lambda: _launch(), use_cache=True, replace=True)
OmegaConf.register_new_resolver("first_of", lambda *values: next(v for v in values if v is not None), replace=True)
OmegaConf.register_new_resolver("if_null", lambda value, then: then if value is None else None, replace=True)
OmegaConf.register_new_resolver("by_size", _by_size, replace=True)


class SweepReport(Callback):
    """Ends a ``--multirun`` by writing its report."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from torchdecopt.experiment.report.cli import write_report

        if int(os.environ.get("RANK", 0)):
            return
        sweep, options = Path(config.hydra.sweep.dir), config.report
        # Jobs may have run in other processes, so their files are the only word of them.
        runs = [RunDirectory(path.parent) for path in sweep.rglob("run.json")]
        _diverged.extend(r.path for r in runs if (r.summary() or {}).get("status") == "diverged")
        page = write_report(
            [sweep], sweep / "report", options.metric, options.tolerance, list(options.split), options.against
        )
        print(f"report in {page}", flush=True)


def task(cfg: DictConfig) -> float:
    """Run one job, and return its final metric for Hydra's sweepers: the worst value if it diverged."""
    settings = HydraConfig.get()
    assert isinstance(settings, DictConfig)
    if settings.runtime.cwd not in sys.path:
        sys.path.append(settings.runtime.cwd)  # for a `_target_` in the user's own file
    directory = Path(settings.runtime.output_dir)
    try:
        summary = run(
            _anchored(cfg, settings), directory, list(settings.overrides.task), _launch() + directory.name, settings
        )
    except _EXPLAINED as error:
        _remove_if_empty(directory)
        _fail(error)
    if summary["signal"]:
        raise SystemExit(128 + summary["signal"])
    if summary["status"] == "diverged" and settings.mode != RunMode.MULTIRUN:
        _diverged.append(directory)
    if summary["status"] == "diverged" or summary[summary["metric"]] is None:
        return -math.inf if summary["metric"].endswith("accuracy") else math.inf
    return summary[summary["metric"]]


def main() -> None:
    """The ``torchdecopt`` command. Exits with 1 if a job diverged, 2 on an error, and 128 + n on signal n."""
    if os.environ.get(_FULL_ERROR) != "1":
        os.environ.update({_FULL_ERROR: "1", _OURS: "1"})
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    _diverged.clear()
    try:
        if ranks.launched():
            init_process_group()  # once, since the group cannot be started again for each job of a sweep
            if dist.get_rank():
                logging.disable(logging.INFO)
        hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except _EXPLAINED as error:
        _fail(error)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
    if _diverged:
        raise SystemExit(f"diverged: {', '.join(map(str, sorted(_diverged)))}")


def _anchored(cfg: DictConfig, settings: DictConfig) -> DictConfig:
    """Make the user's paths absolute, so that they survive ``hydra.job.chdir`` and a resume from elsewhere."""

    def absolute(path: object) -> str:
        return str(Path(settings.runtime.cwd, Path(str(path)).expanduser()))

    for key in ("resume", "dataset.root", "dataset.path", "dataset.test_path", "topology.path"):
        if (value := OmegaConf.select(cfg, key)) is not None:
            OmegaConf.update(
                cfg, key, [absolute(v) for v in value] if OmegaConf.is_list(value) else absolute(value), merge=False
            )
    return cfg


def _remove_if_empty(directory: Path) -> None:
    try:
        directory.rmdir()
    except OSError:
        return


def _fail(error: BaseException) -> NoReturn:
    """Leave with one line that names the cause; ``HYDRA_FULL_ERROR=1`` keeps the traceback."""
    if _OURS not in os.environ:
        raise error
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    text = " ".join(line for line in lines if not line.startswith(("full_key:", "object_type=", "reference_type=")))
    text = text.split("Config search path:")[0].split("See https://")[0].strip()
    cause = error.__cause__ or error.__context__
    if isinstance(error, OmegaConfBaseException) and error.full_key and str(error.full_key) not in text:
        text = f"{error.full_key}: {text}"
    elif isinstance(error, HydraException) and isinstance(cause, OmegaConfBaseException):
        unknown = "To append to your config" in text
        text = (
            f"{text.split(' To append')[0]} No such key; see --help"
            if unknown
            else f"{text}: {str(cause).splitlines()[0]}"
        )
    print(f"error: {text}", file=sys.stderr, flush=True)
    raise SystemExit(2)
