"""From a dataset's configuration to the hosted workers' tensors."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from scipy import sparse
from torch import Tensor

from torchdecopt import checks
from torchdecopt.experiment.data import columns, features, labels
from torchdecopt.experiment.data.features import Features
from torchdecopt.experiment.data.labels import BINS, Labels
from torchdecopt.experiment.data.preparation import Preparation
from torchdecopt.experiment.data.samples import Samples, Source
from torchdecopt.experiment.data.sparse_rows import Inputs
from torchdecopt.experiment.data.table import Reading
from torchdecopt.experiment.data.wording import counted, listed
from torchdecopt.experiment.training.ranks import together
from torchdecopt.network.backend import GossipBackend

_MOST_FILES, _MOST_COLUMNS = 16, 60  # that get a line each in the account of the data


@dataclass
class Shards:
    """The hosted workers' samples, end to end. The lists cover all workers, unless they say otherwise.

    Attributes:
        test_sizes: of the hosted workers, if each has its own part of the test set.
        preparation: how files became these tensors; a text has none.
        account: lines that tell the user so.
        warning: about the scale of this rank's features.
    """

    inputs: Inputs
    targets: Tensor
    test: tuple[Inputs, Tensor] | None
    test_sizes: list[int] | None
    outputs: int
    sizes: list[int]
    classes: list[str]
    class_counts: list[list[int]]
    checksums: list[int]
    preparation: Preparation | None
    account: list[str]
    warning: str | None


def open_source(cfg: DictConfig) -> Source:
    """Read the dataset. Of a single file, take the subsample and the test split that it asks for."""
    options: Any = OmegaConf.to_container(cfg.dataset, resolve=True)
    checks.choice("dataset.standardize", options.pop("standardize", False), (True, False))
    fraction = checks.number("dataset.test_fraction", options.pop("test_fraction", 0), zero=True, most=0.9)
    options.pop("limit", None)
    source: Source = instantiate(options, _partial_=True, _convert_="all")()
    if fraction and (source.test is not None or source.test_per_worker is not None):
        raise ValueError("give dataset.test_fraction or dataset.test_path, not both")
    if source.train is not None:
        source.train, held = _split(cfg, source.train)
        source.test = source.test if held is None else held
        if cfg.workers > len(source.train):
            raise ValueError(
                f"workers={cfg.workers} exceeds the {len(source.train)} training samples; use fewer workers"
            )
    return source


def held_out(count: int, fraction: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of the samples to test on, and of those to train on, in a file of so many."""
    held, kept = np.split(np.random.default_rng(0).permutation(count), [math.ceil(fraction * count)])
    return np.sort(held), np.sort(kept)


def distribute(cfg: DictConfig, source: Source, backend: GossipBackend, linear: bool) -> Shards:
    """Collective: give each hosted worker its samples, agreeing on the features and the classes."""
    own, own_tests = together(backend, lambda: _own_samples(cfg, source, backend))
    tests = own_tests or ([] if source.test is None else [source.test])

    def of_all(items: list[Any]) -> list[Any]:
        return [item for rank in backend.gather(items) for item in rank]

    # A single file is whole on every rank, and there is nothing to gather about it.
    files, of_files = (own, of_all) if source.train is None else ([source.train], list)
    facts, test_facts = of_all([*map(_describe, own)]), of_all([*map(features.describe, tests)])
    sizes, reading, like = [fact["size"] for fact in facts], None, torch.zeros(0, dtype=getattr(torch, cfg.dtype))
    if own[0].columns is None:
        layout = Features.agreed(facts + test_facts, len(facts), own[0].divisor)
    else:
        reading = Reading(**{f.name: _plain(cfg.dataset[f.name]) for f in fields(Reading) if f.name in cfg.dataset})
        found = columns.agree(files, reading, of_files)
        layout = Features([sum(len(column.features) for column in found)], columns=found)
    classes = _tenths(cfg.problem) if own[0].sequences else Labels.agreed(cfg.problem, facts)
    if reading is not None and not reading.legacy:
        labels.require_one_spelling(classes.classes)
    like, test_notes = like.to(cfg.device), list[str]()

    def convert(parts: list[Samples], notes: list[str] | None) -> tuple[Inputs, Tensor]:
        inputs = layout.stack(parts, like, linear, notes)
        if isinstance(inputs, Tensor) and own[0].sequences:
            return inputs[:, :-1], inputs[:, 1:].long()
        targets = torch.from_numpy(np.concatenate([classes.encode(part.labels) for part in parts]))
        return inputs, targets.to(like) if targets.is_floating_point() else targets.to(like.device)

    inputs, targets = together(backend, lambda: convert(own, None))
    separate = bool(cfg.dataset.get("test_path"))
    test = together(backend, lambda: convert(tests, test_notes if separate else None) if tests else None)
    if cfg.dataset.get("standardize"):
        layout.measure(inputs, [len(part) for part in own], backend)
        inputs, test = layout.standardised(inputs), test and (layout.standardised(test[0]), test[1])
    account, warning, preparation = [], None, None
    if not own[0].sequences:
        first: Any = of_files([[files[0].header, files[0].label, files[0].named]])[0]
        preparation = Preparation(layout, classes, reading, *first)
    if preparation is not None and "path" in cfg.dataset:
        lines = of_files([_line(file, "used") for file in files])
        test_lines = [_line(part, "to test on", separate, _unknown(part, classes)) for part in tests]
        test_lines += [f"test set: {note}" for note in test_notes]
        account = _account(lines, of_all(test_lines) if own_tests else test_lines, preparation)
        warning = layout.unscaled(inputs)
    return Shards(
        inputs,
        targets,
        test,
        [len(part) for part in own_tests] or None,
        256 if own[0].sequences else classes.outputs,
        sizes,
        classes.classes,
        of_all([classes.count(samples.labels) for samples in own]),
        [fact["checksum"] for fact in facts],
        preparation,
        account,
        warning,
    )


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _split(cfg: DictConfig, samples: Samples) -> tuple[Samples, Samples | None]:
    if (limit := cfg.dataset.get("limit")) is not None:
        samples.notes.append(f"{counted(len(samples), 'row')} before dataset.limit")
        samples = samples.take(slice(checks.count("dataset.limit", limit)))
    if not (fraction := cfg.dataset.get("test_fraction")):
        return samples, None
    held, kept = held_out(len(samples), fraction)
    if not len(kept):
        raise ValueError(f"dataset.test_fraction leaves no row of {samples.origin} to train on; lower it")
    return samples.take(kept), samples.take(held)


def _own_samples(cfg: DictConfig, source: Source, backend: GossipBackend) -> tuple[list[Samples], list[Samples]]:
    """Each hosted worker's samples, and its own test samples if it has such."""
    opened = source.test_per_worker
    tests = [opened(worker, cfg.workers) for worker in backend.workers] if opened else []
    if source.train is None:
        assert source.per_worker is not None
        parts = [_split(cfg, source.per_worker(worker, cfg.workers)) for worker in backend.workers]
        return [train for train, _ in parts], tests or [held for _, held in parts if held is not None]
    groups = source.train.labels
    if cfg.problem.loss == "squared" and len(np.unique(groups)) > 2 * BINS:
        groups = groups.argsort(kind="stable").argsort() * BINS // len(groups)  # deciles stand in for classes
    shards = instantiate(cfg.partition, _partial_=True)(groups, cfg.workers, seed=cfg.seed)
    if left := len(groups) - sum(map(len, shards)):
        source.train.notes.append(f"{counted(left, 'row')} of them left out by the partition")
    return [source.train.take(shards[worker]) for worker in backend.workers], tests


def _describe(samples: Samples) -> dict[str, Any]:
    """What the other workers may know of one worker's data."""
    inputs = samples.inputs
    arrays = [inputs.data, inputs.indices, inputs.indptr] if isinstance(inputs, sparse.csr_matrix) else [inputs]
    checksum = zlib.crc32(repr(samples.labels.tolist()).encode())
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    for words in samples.words.values():
        checksum = zlib.crc32("\n".join(words).encode(), checksum)
    return {"size": len(samples), "checksum": checksum, **features.describe(samples), **labels.describe(samples.labels)}


def _tenths(problem: DictConfig) -> Labels:
    """Stands in for the labels of a text, whose targets are its own bytes."""
    if problem.loss != "softmax" or problem.positive is not None:
        raise ValueError("a text's next byte is one of 256 classes; use problem=softmax, without problem.positive")
    return Labels("softmax", [f"tenth {k + 1}" for k in range(BINS)], edges=list(range(BINS + 1)))


def _unknown(test: Samples, classes: Labels) -> list[str]:
    count = 0 if classes.regression else int((classes.numbers(test.labels) < 0).sum())
    return [f"{count} with a label that no worker has, which count as wrong"] if count else []


def _line(file: Samples, use: str, noted: bool = True, more: Sequence[str] = ()) -> str:
    return "; ".join([f"{Path(file.origin).name}: {counted(len(file), 'row')} {use}", *file.notes * noted, *more])


def _account(files: list[str], tests: list[str], preparation: Preparation) -> list[str]:
    layout, classes, lines = preparation.features, preparation.labels, []
    for part in (files, tests):
        # Beyond the first few, only the files from which something was dropped.
        shown = [line for k, line in enumerate(part) if k < _MOST_FILES or "dropped" in line]
        lines += [*shown, *([f"and {len(part) - len(shown)} more files"] if len(shown) < len(part) else [])]
    found = layout.columns or []
    plain = [column.name for column in found if column.note == "numbers"]
    notes = [f"  {column.name}: {column.note}" for column in found if column.note != "numbers"]
    lines += [f"  {listed(plain, _MOST_COLUMNS)}: numbers"] if plain else []
    lines += (
        [f"  {listed(preparation.reading.ignore)}: ignored"]
        if preparation.reading and preparation.reading.ignore
        else []
    )
    aim = "regression" if classes.regression else f"{len(classes.names)} classes: {listed(classes.names)}"
    scaled = ", standardised" if layout.mean is not None else ""
    return [*lines, *notes, f"{counted(math.prod(layout.shape), 'feature')}{scaled}; {aim}"]
