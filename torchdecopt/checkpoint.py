"""Checkpoints that all ranks write together, and that survive a crash at any moment.

Format 1: ``checkpoint-<number>/workers-<first>-<last>.pt`` from each rank, and a file ``complete`` once all
ranks have written theirs. Numbers only rise, so files of different attempts never meet.
"""

import os
import random
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from torchdecopt import checks
from torchdecopt.engine import snapshot
from torchdecopt.errors import CheckpointError
from torchdecopt.optim.dcatalyst import AnyOptimizer, unwrap

FORMAT_VERSION = 1


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Leave either the old file or the whole new one, whenever the process or the disk gives out."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpointer:
    """Saves and restores a run: parameters, optimizer, random generators and whatever else is named.

    ``save`` and ``load`` are collectives, and may be called after any ``step``. Each rank writes only its
    own workers, so hosts need no shared disk as long as the ranks keep their places. With a shared disk the
    same workers can resume on another number of ranks; a rank then takes the ``extras``, the progress and
    the random state of the rank that hosted its first worker.

    Args:
        directory: holds the checkpoints and nothing of another run.
        optimizer: if it was built from a module, the module's buffers are saved with it.
        keep: how many good checkpoints to keep.
        extras: objects with ``state_dict`` and ``load_state_dict``, such as a scheduler, a GradScaler or a
            stateful loader, and ``torch.Generator`` objects.

    Example::

        checkpoints = Checkpointer("checkpoints", opt, scheduler=scheduler)
        start = (checkpoints.load() or {"step": 0})["step"]
        for step in range(start, steps):
            ...
            checkpoints.save(step=step + 1)
    """

    def __init__(
        self, directory: str | os.PathLike[str], optimizer: AnyOptimizer, keep: int = 2, **extras: Any
    ) -> None:
        self.directory, self._optimizer, self._method = Path(directory), optimizer, unwrap(optimizer)
        self._backend, self._keep, self._extras = self._method.backend, checks.count("keep", keep), extras
        for name, extra in extras.items():
            if not isinstance(extra, torch.Generator) and not hasattr(extra, "load_state_dict"):
                raise TypeError(f"{name} has no state_dict; pass plain values to save() instead")
        self._good: list[int] | None = None  # unknown until the first load or save

    def save(self, **progress: Any) -> Path:
        """Write a checkpoint, with ``progress`` (tensors and plain values) for :meth:`load` to return.

        Raises:
            CheckpointError: on every rank, if any holds a NaN or Inf or cannot write. Earlier checkpoints stay.
        """
        with self._backend.naming_collectives("Checkpointer.save()"):
            return self._save(progress)

    def _save(self, progress: dict[str, Any]) -> Path:
        numbers = self._all_numbers()
        if self._good is None and numbers:
            raise CheckpointError(
                f"{self.directory} holds checkpoints of an earlier run; load() them first, or choose another directory"
            )
        self._good = self._good or []
        number = max(numbers, default=0) + 1
        folder, workers, problem = self._folder(number), self._backend.workers, None
        try:
            content = self._content(progress)
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"workers-{workers[0]}-{workers[-1]}.pt"
            write_atomically(path, lambda file: torch.save(content, file))
            if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(path):
                problem = f"{unsafe[0]} would not load with weights_only=True; save tensors and plain values"
        except CheckpointError as error:
            problem = str(error)
        except (OSError, RuntimeError) as error:
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            problem = f"cannot write to {folder} ({cause}); free some space, or choose another directory"
        except Exception as error:  # the other ranks are waiting to hear
            problem = f"the state cannot be serialised ({error}); save tensors and plain values"
        for rank, failure in enumerate(self._gather(problem)):
            if failure:
                shutil.rmtree(folder, ignore_errors=True)
                raise CheckpointError(f"no checkpoint was made, and earlier ones are kept. Rank {rank}: {failure}")
        with suppress(OSError):  # the marker only sharpens an error message
            (folder / "complete").touch()
        self._good = [*self._good, number][-self._keep :]
        for old in set(numbers) - set(self._good):
            shutil.rmtree(self._folder(old), ignore_errors=True)
        return folder

    def load(self) -> dict[str, Any] | None:
        """Restore the newest checkpoint that is whole on all ranks, warning of any newer one that is not.

        Returns:
            The ``progress`` given to :meth:`save`, or ``None`` if no checkpoint was ever completed.

        Raises:
            CheckpointError: on every rank, if the checkpoint is of another method, model or topology, or if
                all completed ones are damaged.
        """
        with self._backend.naming_collectives("Checkpointer.load()"):
            return self._load()

    def _load(self) -> dict[str, Any] | None:
        numbers, lost = self._all_numbers(), None
        for number in sorted(numbers, reverse=True):
            folder, content, damage, refusal = self._folder(number), {}, None, None
            try:
                content = self._read(folder)
                if different := sorted(self._extras.keys() ^ content["extras"].keys()):
                    raise CheckpointError(
                        f"only one of the saved run and this one has {different[0]}; name the same extras"
                    )
            except CheckpointError as error:
                refusal = str(error)
            except Exception as error:  # damage surfaces as nearly any exception
                damage = str(error) or type(error).__name__
            damages, refusals, completed = zip(
                *self._gather([damage, refusal, (folder / "complete").exists()]), strict=True
            )
            if any(refusals):
                raise CheckpointError(f"cannot resume from {folder}: {next(filter(None, refusals))}")
            if not any(damages):
                self._restore(content)
                self._good = sorted(n for n in numbers if n <= number)
                return content["progress"]
            reason = f"{folder} is incomplete or damaged ({next(filter(None, damages))})"
            lost = lost or (reason if any(completed) else None)
            warnings.warn(f"{reason}; falling back to the checkpoint before it", stacklevel=3)
        if lost:
            raise CheckpointError(f"no checkpoint is usable: {lost}. Bring each rank's files to it, or start a new run")
        self._good = []
        return None

    def _content(self, progress: dict[str, Any]) -> dict[str, Any]:
        state = self._optimizer.state_dict()
        for worker, own in state["workers"].items():
            # Buffers may hold -inf by design, as attention masks do.
            lenient = {key for key in own if key.startswith(("buffer/", "frozen/"))}
            strict = [t for key in own.keys() - lenient for t in _tensors(own[key])]
            buffers = [own[key] for key in lenient if key.startswith("buffer/")]
            if not all(t.isfinite().all() for t in strict) or any(t.isnan().any() for t in buffers):
                raise CheckpointError(f"worker {worker} has a NaN or Inf after round {self._method.rounds}")
        if self._method.fault is not None:
            raise CheckpointError(str(self._method.fault))
        name, keys, *rest = np.random.get_state()
        generators = {
            "torch": torch.get_rng_state(),
            "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
            "numpy": (name, np.asarray(keys).tolist(), *rest),
            "python": random.getstate(),
        }
        extras = {
            name: extra.get_state() if isinstance(extra, torch.Generator) else extra.state_dict()
            for name, extra in self._extras.items()
        }
        return {
            "format_version": FORMAT_VERSION,
            "optimizer": state,
            "random": generators,
            "extras": extras,
            "progress": progress,
        }

    def _read(self, folder: Path) -> dict[str, Any]:
        """Join the files that hold this rank's workers."""
        wanted, parts = self._backend.workers, []
        spans = [
            (int(m[1]), int(m[2]), p)
            for p in folder.glob("*.pt")
            if (m := re.fullmatch(r"workers-(\d+)-(\d+)", p.stem))
        ]
        for first, last, path in sorted(spans):
            if last < wanted[0] or first > wanted[-1]:
                continue
            with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
                if archive.testzip() is not None:
                    raise OSError(f"{path.name} fails its checksum")
            parts.append(torch.load(path, map_location="cpu", weights_only=True))
            if parts[-1]["format_version"] != FORMAT_VERSION:
                raise CheckpointError(f"it has format {parts[-1]['format_version']}; upgrade torchdecopt to read it")
            if (held := list(parts[-1]["optimizer"]["workers"])) != [str(w) for w in range(first, last + 1)]:
                raise CheckpointError(
                    f"{path.name} holds the state of worker {', '.join(held)}; restore the right file"
                )
            parts[0]["optimizer"]["workers"].update(parts[-1]["optimizer"]["workers"])
        if parts:
            snapshot.verified(self._method.driver, parts[0]["optimizer"])  # another number of workers is no damage
        for worker in wanted:
            if not parts or str(worker) not in parts[0]["optimizer"]["workers"]:
                raise OSError(f"no file holds worker {worker}")
        return parts[0]

    def _restore(self, content: dict[str, Any]) -> None:
        for name, extra in self._extras.items():
            state = content["extras"][name]
            extra.set_state(state) if isinstance(extra, torch.Generator) else extra.load_state_dict(state)
        self._optimizer.load_state_dict(content["optimizer"])
        generators = content["random"]
        torch.set_rng_state(generators["torch"])
        if generators["cuda"] is not None and torch.cuda.is_available():
            torch.cuda.set_rng_state(generators["cuda"])
        np.random.set_state(generators["numpy"])
        random.setstate(generators["python"])

    def _folder(self, number: int) -> Path:
        return self.directory / f"checkpoint-{number:06d}"

    def _all_numbers(self) -> set[int]:
        names = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in self.directory.glob("checkpoint-*"))
        return {number for seen in self._gather([int(name[1]) for name in names if name]) for number in seen}

    def _gather(self, value: Any) -> list[Any]:
        return self._backend.gather(value, round=self._method.rounds)


def _tensors(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _tensors(item)
