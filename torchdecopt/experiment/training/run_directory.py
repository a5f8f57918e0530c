"""The files of a run, format 1. Only rank 0 writes them; each rank writes its own checkpoints."""

import io
import json
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from torchdecopt.checkpoint_files import load_checked, write_atomically

FORMAT_VERSION = 1
FAILURES = "failures"  # in a sweep's folder. Jobs may run in other processes, so files are the only word of them.
_SIGNS = ("run.json", "metrics.jsonl", "summary.json", "model.pt", "checkpoints")
_RESULT = ("run.json", "preprocessing.pt", "metrics.jsonl", "model.pt", "summary.json")
_EARLIER, _CLAIM = "earlier-result", ".running"
_ROUNDING = 1e-5  # of a loss; a rise within it is none


def write_file(path: Path, data: bytes) -> None:
    """Leave the old file or the whole new one. A failure names the path."""
    with _writing(path):
        write_atomically(path, lambda file: file.write(data))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            f"cannot write {path} ({error.strerror or error}); free some space, or choose another directory"
        ) from error


def _files_under(folder: Path) -> Iterator[Path]:
    """Unlike ``rglob``, it passes over a folder that vanishes meanwhile, as a running job's old checkpoints do."""
    return (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)


class RunDirectory:
    """``run.json`` (the set-up), ``metrics.jsonl``, ``summary.json``, ``model.pt``, ``preprocessing.pt``
    and ``checkpoints/``.

    A finished run that is resumed keeps its result in ``earlier-result/``, until it has one that is no worse.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoints"

    @classmethod
    def under(cls, folder: Path) -> list["RunDirectory"]:
        """All runs in or under a folder, in the order of their numbers."""
        paths = (path.parent for path in _files_under(folder) if path.name == "run.json")
        paths = (path for path in paths if path == folder or path.name != _EARLIER)
        return [*map(cls, sorted(paths, key=lambda path: [part.zfill(12) for part in path.parts]))]

    @property
    def earlier(self) -> "RunDirectory":
        """The result that this run had before it was resumed."""
        return RunDirectory(self.path / _EARLIER)

    def result(self) -> dict[str, Any] | None:
        """The summary, if there is one and a model that belongs to it."""
        summary = self.summary() if (self.path / "model.pt").is_file() else None
        return summary if summary and summary["status"] != "diverged" else None

    def occupied(self) -> bool:
        """Whether a run has been started here."""
        return any((self.path / name).exists() for name in _SIGNS)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other jobs out. The system frees the claim if this process dies."""
        with _writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _CLAIM, timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"a job is still running in {self.path}; stop it, or choose another hydra.run.dir"
            ) from None
        except (OSError, NotImplementedError):  # a file system without locks
            pass
        try:
            yield
        finally:
            with suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()

    def setup(self) -> dict[str, Any] | None:
        """The contents of ``run.json``, if it exists."""
        return self._read("run.json")

    def summary(self) -> dict[str, Any] | None:
        """The contents of ``summary.json``, which exists once the run has ended."""
        return self._read("summary.json")

    def metrics(self) -> list[dict[str, Any]]:
        """The lines of ``metrics.jsonl`` that are whole."""
        return [line for line in self.metric_lines() if line is not None]

    def metric_lines(self) -> list[dict[str, Any] | None]:
        """All its lines, with ``None`` for each that is damaged or cut short."""
        path, lines = self.path / "metrics.jsonl", list[dict[str, Any] | None]()
        text = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
        for line in filter(str.strip, text.splitlines()):
            try:
                figures = json.loads(line)
                lines.append(figures if isinstance(figures["round"], int) else None)
            except (ValueError, KeyError, TypeError):
                lines.append(None)
        return lines

    def model(self) -> dict[str, torch.Tensor] | None:
        """The ``state_dict`` in ``model.pt``, which exists once the run has ended."""
        return self._load("model.pt")

    def preparation(self) -> dict[str, Any] | None:
        """How files become the model's inputs, from ``preprocessing.pt``."""
        saved = self._load("preprocessing.pt")
        if saved is not None and (version := saved.pop("format_version")) != FORMAT_VERSION:
            raise ValueError(f"{self.path / 'preprocessing.pt'} has format {version}; upgrade torchdecopt to read it")
        return saved

    def keep_preparation(self, values: dict[str, Any]) -> None:
        """The inverse of :meth:`preparation`."""
        self._save("preprocessing.pt", {**values, "format_version": FORMAT_VERSION})

    def begin(
        self, setup: dict[str, Any], cfg: DictConfig, hydra: DictConfig | None, history: Sequence[dict[str, Any]]
    ) -> None:
        """Record the set-up, and start the metrics from ``history``."""
        with _writing(self.path):
            (self.path / ".hydra").mkdir(parents=True, exist_ok=True)
        self._set_result_aside()
        configs = {
            "config": OmegaConf.to_container(cfg, resolve=False),
            "resolved": OmegaConf.to_container(cfg, resolve=True),
        }
        self._write("run.json", json.dumps({"format_version": FORMAT_VERSION, **setup, **configs}) + "\n")
        # Hydra would write these before the job could refuse the directory of an earlier run.
        self._write(".hydra/config.yaml", OmegaConf.to_yaml(cfg))
        self._write(
            ".hydra/overrides.yaml",
            OmegaConf.to_yaml(OmegaConf.create([o.replace("${", "\\${") for o in setup["overrides"]])),
        )
        if hydra is not None:
            self._write(".hydra/hydra.yaml", OmegaConf.to_yaml({"hydra": OmegaConf.to_container(hydra)}))
        (self.path / "summary.json").unlink(missing_ok=True)
        self._write("metrics.jsonl", "".join(_line(figures) for figures in history))

    def append(self, figures: dict[str, Any]) -> None:
        """Add a line of metrics."""
        with _writing(path := self.path / "metrics.jsonl"), path.open("a", encoding="utf-8") as file:
            file.write(_line(figures))

    def flush(self) -> None:
        """Put the metrics on disk, so that a checkpoint never refers to lines that a power cut lost."""
        with _writing(path := self.path / "metrics.jsonl"), path.open("a") as file:
            os.fsync(file.fileno())

    def finish(self, summary: dict[str, Any], model: dict[str, torch.Tensor] | None) -> None:
        """Write the model, if there is one, and then the summary. An earlier result stays only if it is the better."""
        if model is not None:
            self._save("model.pt", model)
        self._write("summary.json", _line({**summary, "format_version": FORMAT_VERSION}, indent=2))
        if not self._earlier_is_better():
            shutil.rmtree(self.earlier.path, ignore_errors=True)

    def set_aside(self) -> Path:
        """Move the whole run into a new subfolder, so that another can start here."""
        older = [path for path in self.path.iterdir() if re.fullmatch(r"before-\d+", path.name)]
        own = [path for path in self.path.iterdir() if path not in older and path.name != _CLAIM]
        with _writing(folder := self.path / f"before-{1 + max((int(p.name[7:]) for p in older), default=0)}"):
            folder.mkdir()
            for path in own:
                path.rename(folder / path.name)
        return folder

    def write(self, name: str, data: bytes) -> None:
        """Replace one of the run's files."""
        write_file(self.path / name, data)

    def how_to_rewrite(self) -> str:
        """The remedy for a model or preprocessing that is missing or damaged."""
        if (self.path / "run.json").is_file() and any(path.suffix == ".pt" for path in _files_under(self.checkpoints)):
            return f"write it again with torchdecopt resume={self.path}"
        return f"restore it from a copy, or train again with torchdecopt resume={self.path} hydra.run.dir=NEW_DIR"

    def _earlier_is_better(self) -> bool:
        before, now = self.earlier.result(), self.result()
        if before is None or now is None:
            return before is not None
        losses = [math.inf if summary.get("loss") is None else summary["loss"] for summary in (before, now)]
        return losses[1] > losses[0] + _ROUNDING * abs(losses[0])

    def _set_result_aside(self) -> None:
        """Links take no space, and keep the old contents since every file is replaced rather than changed."""
        if self.result() is None or self._earlier_is_better():
            return
        with _writing(folder := self.earlier.path):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            for name in (name for name in _RESULT if (self.path / name).is_file()):
                try:
                    os.link(self.path / name, folder / name)
                except OSError:
                    shutil.copyfile(self.path / name, folder / name)

    def _write(self, name: str, text: str) -> None:
        self.write(name, text.encode())

    def _save(self, name: str, values: dict[str, Any]) -> None:
        torch.save(values, data := io.BytesIO())  # to a file, torch reports a full disk as a wrong position
        self.write(name, data.getvalue())

    def _load(self, name: str) -> dict[str, Any] | None:
        if not (path := self.path / name).is_file():
            return None
        path.open("rb").close()  # a file that may not be read is not damaged
        with suppress(Exception):  # damage surfaces as nearly any exception
            if isinstance(values := load_checked(path), dict):
                return values
        raise ValueError(f"{path} is damaged; {self.how_to_rewrite()}")

    def _read(self, name: str) -> dict[str, Any] | None:
        path = self.path / name
        if not path.is_file():
            return None
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            version = content["format_version"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path} is damaged, or not torchdecopt's; restore it, or choose another directory"
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(f"{path} has format {version}; upgrade torchdecopt to read it")
        return content


def _line(figures: dict[str, Any], indent: int | None = None) -> str:
    """Strict JSON: NaN and Inf become null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(figures), indent=indent) + "\n"
