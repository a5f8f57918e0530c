"""The files of a run, format 1. Only rank 0 writes them; each rank writes its own checkpoints."""

import json
import math
import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from torchdecopt.checkpoint import write_atomically

FORMAT_VERSION = 1
_SIGNS = ("run.json", "metrics.jsonl", "summary.json", "model.pt", "checkpoints")


class RunDirectory:
    """``run.json`` (the set-up), ``metrics.jsonl``, ``summary.json``, ``model.pt``, ``preprocessing.pt``
    and ``checkpoints/``."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.checkpoints = self.path / "checkpoints"

    def occupied(self) -> bool:
        """Whether a run has been started here."""
        return any((self.path / name).exists() for name in _SIGNS)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other jobs out. The system frees the claim if this process dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".running", timeout=0)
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
        """The lines of ``metrics.jsonl``, up to any that a crash cut short."""
        path, lines = self.path / "metrics.jsonl", []
        for line in path.read_text(encoding="utf-8", errors="replace").splitlines() if path.exists() else ():
            try:
                lines.append(json.loads(line))
            except ValueError:
                break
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
        saved = {**values, "format_version": FORMAT_VERSION}
        write_atomically(self.path / "preprocessing.pt", lambda file: torch.save(saved, file))

    def begin(
        self, setup: dict[str, Any], cfg: DictConfig, hydra: DictConfig | None, history: Sequence[dict[str, Any]]
    ) -> None:
        """Record the set-up, and start the metrics from ``history``."""
        (self.path / ".hydra").mkdir(parents=True, exist_ok=True)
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
        with (self.path / "metrics.jsonl").open("a", encoding="utf-8") as file:
            file.write(_line(figures))

    def flush(self) -> None:
        """Put the metrics on disk, so that a checkpoint never refers to lines that a power cut lost."""
        with (self.path / "metrics.jsonl").open("a") as file:
            os.fsync(file.fileno())

    def finish(self, summary: dict[str, Any], model: dict[str, torch.Tensor] | None) -> None:
        """Write the model, if there is one, and then the summary."""
        if model is not None:
            write_atomically(self.path / "model.pt", lambda file: torch.save(model, file))
        self._write("summary.json", _line({**summary, "format_version": FORMAT_VERSION}, indent=2))

    def _write(self, name: str, text: str) -> None:
        write_atomically(self.path / name, lambda file: file.write(text.encode()))

    def _load(self, name: str) -> dict[str, Any] | None:
        if not (path := self.path / name).is_file():
            return None
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, pickle.UnpicklingError):
            raise ValueError(f"{path} is damaged; write it again with torchdecopt resume={self.path}") from None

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
    finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in figures.items()}
    return json.dumps(finite, indent=indent) + "\n"
