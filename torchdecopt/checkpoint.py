"""Checkpoints that all ranks write together, and that survive a crash at any moment.

Format 1: ``checkpoint-<number>/workers-<first>-<last>.pt`` from each rank, and a file ``complete`` once all
ranks have written theirs. Numbers only rise, so files of different attempts never meet.
"""

import os
import re
import shutil
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import torch
import torch.distributed as dist

from torchdecopt import checks
from torchdecopt.engine import snapshot, wrappers
from torchdecopt.errors import CheckpointError
from torchdecopt.network.distributed import DistributedBackend
from torchdecopt.optim.dcatalyst import unwrap
from torchdecopt.randomness import random_state, set_random_state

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
    the random state of the rank that hosted its first worker. With DDP inside a site, the site's ranks are
    alike, so of those that name one directory only the first writes.

    Args:
        directory: holds the checkpoints and nothing of another run.
        optimizer: if it was built from a module, the module's buffers are saved with it. It may be inside
            the wrapper of Accelerate or Opacus.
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
        self, directory: str | os.PathLike[str], optimizer: torch.optim.Optimizer, keep: int = 2, **extras: Any
    ) -> None:
        self.directory, self._optimizer, self._method = Path(directory), optimizer, unwrap(optimizer)
        self._backend, self._keep, self._extras = self._method.backend, checks.count("keep", keep), extras
        for name, extra in extras.items():
            if not isinstance(extra, torch.Generator) and not hasattr(extra, "load_state_dict"):
                raise TypeError(f"{name} has no state_dict; pass plain values to save() instead")
        self._good: list[int] | None = None  # unknown until the first load or save
        backend = self._backend
        self._first_rank = min(backend.global_ranks) if isinstance(backend, DistributedBackend) else 0
        if isinstance(backend, DistributedBackend) and backend.world_size < dist.get_world_size():
            with suppress(OSError):
                self.directory.mkdir(parents=True, exist_ok=True)
                (self.directory / f".group-{self._first_rank}").touch()

    def save(self, **progress: Any) -> Path:
        """Write a checkpoint, with ``progress`` (tensors and plain values) for :meth:`load` to return.

        Raises:
            CheckpointError: on every rank, if any holds a NaN or Inf or cannot write. Earlier checkpoints stay.
        """
        with self._backend.naming_collectives("Checkpointer.save()"):
            return self.directory if self._is_replica() else self._save(progress)

    def _is_replica(self) -> bool:
        """Whether DDP keeps these workers equal to those of another group that saves in this directory."""
        if not self._first_rank:
            return False
        in_site = any(len(ranks) > 1 for _, ranks in wrappers.averaging_groups(self._method.driver.layout.params))
        shared = any((self.directory / f".group-{rank}").exists() for rank in range(self._first_rank))
        return all(self._gather(in_site and shared))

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

    def load(self, *, regroup: bool = False) -> dict[str, Any] | None:
        """Restore the newest checkpoint that is whole on all ranks, warning of any newer one that is not.

        Args:
            regroup: accept a checkpoint of another number of workers. All then start from its mean model, the
                method restarts, and the global random generators stay as they are.

        Returns:
            The ``progress`` given to :meth:`save`, or ``None`` if no checkpoint was ever completed.

        Raises:
            CheckpointError: on every rank, if the checkpoint is of another method, model or topology, or if
                all completed ones are damaged.
        """
        with self._backend.naming_collectives("Checkpointer.load()"):
            return self._load(regroup)

    def _load(self, regroup: bool) -> dict[str, Any] | None:
        numbers, lost = self._all_numbers(), None
        for number in sorted(numbers, reverse=True):
            folder, content, damage, refusal = self._folder(number), {}, None, None
            try:
                content = self._read(folder, regroup)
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
        extras = {
            name: extra.get_state() if isinstance(extra, torch.Generator) else extra.state_dict()
            for name, extra in self._extras.items()
        }
        return {
            "format_version": FORMAT_VERSION,
            "optimizer": state,
            "random": random_state(),
            "extras": extras,
            "progress": progress,
        }

    def _read(self, folder: Path, regroup: bool) -> dict[str, Any]:
        """Join the files that hold this rank's workers or, to regroup, all files."""
        wanted, names = (
            self._backend.workers,
            (re.fullmatch(r"workers-(\d+)-(\d+)\.pt", p.name) for p in folder.glob("*")),
        )
        spans = sorted((int(name[1]), int(name[2])) for name in names if name)
        parts = [_part(folder, *span) for span in spans if span[1] >= wanted[0] and span[0] <= wanted[-1]]
        if not parts and spans and regroup:
            parts = [_part(folder, *spans[0])]
        if parts:
            count = snapshot.worker_count(state := snapshot.verified(self._method.driver, parts[0]["optimizer"]))
            if count != self._backend.topology.n and not regroup:
                raise CheckpointError(
                    f"the saved state differs in topology: it has {state['setup']['topology']}, this optimizer has "
                    f"{self._backend.topology!r}; to go on from its mean model, call load(regroup=True)"
                )
            if count != self._backend.topology.n:
                parts = [{**parts[0], "random": None}, *(_part(folder, *span) for span in spans)]
                wanted = [worker for first, last in spans for worker in range(first, last + 1)]
        workers = {worker: own for part in parts for worker, own in part["optimizer"]["workers"].items()}
        if missing := [worker for worker in wanted if str(worker) not in workers]:
            raise OSError(f"no file holds worker {missing[0]}")
        return {**parts[0], "optimizer": {**parts[0]["optimizer"], "workers": workers}}

    def _restore(self, content: dict[str, Any]) -> None:
        for name, extra in self._extras.items():
            state = content["extras"][name]
            extra.set_state(state) if isinstance(extra, torch.Generator) else extra.load_state_dict(state)
        self._optimizer.load_state_dict(content["optimizer"])
        if content["random"] is not None:
            set_random_state(content["random"])

    def _folder(self, number: int) -> Path:
        return self.directory / f"checkpoint-{number:06d}"

    def _all_numbers(self) -> set[int]:
        names = (re.fullmatch(r"checkpoint-(\d+)", path.name) for path in self.directory.glob("checkpoint-*"))
        return {number for seen in self._gather([int(name[1]) for name in names if name]) for number in seen}

    def _gather(self, value: Any) -> list[Any]:
        return self._backend.gather(value, round=self._method.rounds)


def _part(folder: Path, first: int, last: int) -> dict[str, Any]:
    """One rank's file."""
    path = folder / f"workers-{first}-{last}.pt"
    with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
        if archive.testzip() is not None:
            raise OSError(f"{path.name} fails its checksum")
    part = torch.load(path, map_location="cpu", weights_only=True)
    if part["format_version"] != FORMAT_VERSION:
        raise CheckpointError(f"it has format {part['format_version']}; upgrade torchdecopt to read it")
    if (held := list(part["optimizer"]["workers"])) != [str(worker) for worker in range(first, last + 1)]:
        raise CheckpointError(f"{path.name} holds the state of worker {', '.join(held)}; restore the right file")
    return part


def _tensors(value: Any) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, dict):
        for item in value.values():
            yield from _tensors(item)
