"""From a dataset's configuration to the hosted workers' tensors."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from scipy import sparse
from torch import Tensor

from torchdecopt import checks
from torchdecopt.experiment.data.samples import Samples, Source
from torchdecopt.experiment.limits import require_memory
from torchdecopt.experiment.losses import LOSSES
from torchdecopt.experiment.ranks import together
from torchdecopt.network.backend import GossipBackend

_MOST_CLASSES = 1000
_BINS = 10


@dataclass
class Shards:
    """The hosted workers' samples, end to end. The lists cover all workers."""

    inputs: Tensor
    targets: Tensor
    test: tuple[Tensor, Tensor] | None
    outputs: int
    sizes: list[int]
    classes: list[str]
    class_counts: list[list[int]]
    checksums: list[int]


def open_source(cfg: DictConfig) -> Source:
    """Read the dataset, and take the subsample and the test split that it asks for."""
    options: Any = OmegaConf.to_container(cfg.dataset, resolve=True)
    limit, fraction = options.pop("limit", None), options.pop("test_fraction", 0)
    checks.choice("dataset.standardize", options.pop("standardize", False), (True, False))
    checks.number("dataset.test_fraction", fraction, zero=True, most=0.9)
    source: Source = instantiate(options, _partial_=True, _convert_="all")()
    if source.train is None:
        if limit is not None or fraction:
            raise ValueError("dataset.limit and dataset.test_fraction need a single file; use dataset.test_path")
        return source
    if limit is not None:
        source.train = source.train.take(slice(checks.count("dataset.limit", limit)))
    if fraction:
        if source.test is not None:
            raise ValueError("give dataset.test_fraction or dataset.test_path, not both")
        order = np.random.default_rng(0).permutation(len(source.train))
        held, kept = np.split(order, [math.ceil(fraction * len(order))])
        source.train, source.test = source.train.take(np.sort(kept)), source.train.take(np.sort(held))
    if cfg.workers > len(source.train):
        raise ValueError(f"workers={cfg.workers} exceeds the {len(source.train)} training samples; use fewer workers")
    return source


def distribute(cfg: DictConfig, source: Source, backend: GossipBackend) -> Shards:
    """Collective: give each hosted worker its samples, agreeing on the features and the classes."""
    own = together(backend, lambda: _own_samples(cfg, source, backend))
    facts = [fact for rank in backend.gather([_describe(samples) for samples in own]) for fact in rank]
    test_facts = backend.gather(None if source.test is None else _describe(source.test))
    layout = _Features(facts, [fact for fact in test_facts if fact])
    labels = _Bytes(cfg.problem) if own[0].sequences else _Labels(cfg.problem, facts)
    dtype, device = getattr(torch, cfg.dtype), torch.device(cfg.device)

    def convert(parts: list[Samples]) -> tuple[Tensor, Tensor]:
        if isinstance(labels, _Bytes):
            runs = layout.stack(parts, dtype).to(device)
            return runs[:, :-1], runs[:, 1:].long()
        targets = torch.from_numpy(np.concatenate([labels.encode(part.labels) for part in parts]))
        return layout.stack(parts, dtype).to(device), targets.to(device, dtype if targets.is_floating_point() else None)

    inputs, targets = together(backend, lambda: convert(own))
    test = together(backend, lambda: None if source.test is None else convert([source.test]))
    sizes = [fact["size"] for fact in facts]
    if cfg.dataset.get("standardize"):
        _standardize(inputs, [sizes[w] for w in backend.workers], None if test is None else test[0], backend)
    counts = [count for rank in backend.gather([labels.count(samples.labels) for samples in own]) for count in rank]
    return Shards(inputs, targets, test, labels.outputs, sizes, labels.names, counts, [f["checksum"] for f in facts])


def _own_samples(cfg: DictConfig, source: Source, backend: GossipBackend) -> list[Samples]:
    if source.train is None:
        assert source.per_worker is not None
        return [source.per_worker(worker, cfg.workers) for worker in backend.workers]
    groups = source.train.labels
    if LOSSES.get(cfg.problem.loss) is LOSSES["squared"] and len(np.unique(groups)) > 2 * _BINS:
        groups = groups.argsort(kind="stable").argsort() * _BINS // len(groups)  # deciles stand in for classes
    shards = instantiate(cfg.partition, _partial_=True)(groups, cfg.workers, seed=cfg.seed)
    return [source.train.take(shards[worker]) for worker in backend.workers]


def _describe(samples: Samples) -> dict[str, Any]:
    """What the other workers may know of one worker's data."""
    inputs, text = samples.inputs, samples.labels.dtype.kind == "U"
    arrays = [inputs.data, inputs.indices, inputs.indptr] if isinstance(inputs, sparse.csr_matrix) else [inputs]
    values = np.unique(samples.labels)
    checksum = zlib.crc32(repr(samples.labels.tolist()).encode())
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return {
        "size": len(samples),
        "shape": list(inputs.shape[1:]),
        "columns": samples.columns,
        "first_index": int(inputs.indices.min(initial=1)) if isinstance(inputs, sparse.csr_matrix) else None,
        "text": text,
        "classes": values.tolist() if len(values) <= _MOST_CLASSES and (text or (values % 1 == 0).all()) else None,
        "range": None if text else [float(values[0]), float(values[-1])],
        "checksum": checksum,
    }


class _Features:
    """The one arrangement of features that all workers use."""

    def __init__(self, workers: list[dict[str, Any]], tests: list[dict[str, Any]]) -> None:
        first, everyone = workers[0], workers + tests
        self._columns, self._shape, self._skip = first["columns"], first["shape"], 0
        if first["first_index"] is not None:  # a sparse file ends at the last index that it happens to use
            self._skip = min(1, *(fact["first_index"] for fact in everyone))
            self._shape = [max(fact["shape"][0] for fact in everyone) - self._skip]
            return
        for k, fact in enumerate(everyone):
            who = f"worker {k}" if k < len(workers) else "the test set"
            if odd := sorted(set(fact["columns"] or ()) ^ set(self._columns or ())):
                raise ValueError(
                    f"only one of worker 0 and {who} has the column {odd[0]!r}; give all files the same columns"
                )
            if fact["shape"] != self._shape:
                raise ValueError(
                    f"a sample has shape {self._shape} for worker 0 and {fact['shape']} for {who}; make them agree"
                )

    def stack(self, parts: list[Samples], dtype: torch.dtype) -> Tensor:
        sizes = [len(part) for part in parts]
        what = f"{sum(sizes)} dense samples of {math.prod(self._shape)} features"
        require_memory(
            sum(sizes) * math.prod(self._shape) * (dtype.itemsize + 8 / len(parts)),
            what,
            "look for a stray large index, or use more hosts",
        )
        result = torch.zeros(sum(sizes), *self._shape, dtype=dtype)
        for rows, part in zip(result.split(sizes), parts, strict=True):
            inputs = part.inputs
            if isinstance(inputs, sparse.csr_matrix):
                inputs = inputs[:, self._skip :].toarray()
            elif part.columns != self._columns and part.columns is not None:
                inputs = inputs[:, [part.columns.index(name) for name in self._columns]]
            rows[:, : inputs.shape[1]] = torch.from_numpy(inputs.astype(rows.numpy().dtype))
        return result.div_(parts[0].divisor)


class _Bytes:
    """Stands in for the labels of a text, whose targets are its own bytes."""

    outputs = 256

    def __init__(self, problem: DictConfig) -> None:
        if problem.loss != "softmax" or problem.positive is not None:
            raise ValueError("a text's next byte is one of 256 classes; use problem=softmax, without problem.positive")
        self.names = [f"tenth {k + 1}" for k in range(_BINS)]

    def count(self, labels: np.ndarray) -> list[int]:
        """How many runs come from each tenth of the file."""
        return np.bincount(labels, minlength=_BINS).tolist()


class _Labels:
    """Turns the labels of files into the targets of a loss."""

    def __init__(self, problem: DictConfig, workers: list[dict[str, Any]]) -> None:
        self._loss = checks.choice("problem.loss", problem.loss, LOSSES)
        self._text = any(fact["text"] for fact in workers)
        found = [fact["classes"] for fact in workers]
        self._classes = None if None in found else np.unique(self._spell([c for own in found for c in own]))
        self._positive = None if problem.positive is None else self._spell(list(problem.positive))
        regression = self._loss == "squared" and self._positive is None
        if regression and self._text:
            raise ValueError(
                "regression needs numeric labels, and these are text; set problem.positive, or use problem=softmax"
            )
        if regression and (self._classes is None or len(self._classes) > 2 * _BINS):
            ends = [end for fact in workers for end in fact["range"]]
            self._classes, self._edges = None, np.linspace(min(ends), max(ends), _BINS + 1)
            self.names, self.outputs = [f"from {edge:.3g}" for edge in self._edges[:-1]], 1
            return
        if self._classes is None:
            raise ValueError(
                f"the labels are fractional, or take over {_MOST_CLASSES} values; for regression use problem=ridge"
            )
        self.names = [_name(value) for value in self._classes.tolist()]
        self.outputs = (
            len(self.names)
            if self._loss == "softmax" and self._positive is None
            else 2
            if self._loss == "softmax"
            else 1
        )
        listed = ", ".join(self.names[:12])
        if len(self.names) < 2 and not regression:
            raise ValueError(f"every sample has the label {listed}; classification needs two classes")
        if self._positive is not None and not 0 < len(self._positive) == np.isin(
            self._positive, self._classes
        ).sum() < len(self.names):
            raise ValueError(f"problem.positive must list some, but not all, of the classes {listed}")
        if self._positive is None and self._loss in ("logistic", "smooth_hinge"):
            if len(self.names) > 2:
                raise ValueError(
                    f"this loss is binary, but the classes are {listed}; choose the positive ones, "
                    f"as in problem.positive=[{self.names[-1]}], or use problem=softmax"
                )
            self._positive = self._classes[1:]

    def encode(self, labels: np.ndarray) -> np.ndarray:
        """Class numbers for softmax, ±1 for a binary problem, and the values themselves for regression."""
        labels = self._spell(labels)
        if self._loss == "squared" and self._positive is None:
            return labels
        assert self._classes is not None
        if len(unknown := np.setdiff1d(labels, self._classes)):
            raise ValueError(
                f"the test set has the label {_name(unknown[0].item())}, which no worker has; drop those samples"
            )
        if self._positive is None:
            return np.searchsorted(self._classes, labels)
        positive = np.isin(labels, self._positive)
        return positive.astype(np.int64) if self._loss == "softmax" else 2.0 * positive - 1

    def count(self, labels: np.ndarray) -> list[int]:
        """The class mix, in the order of ``names``."""
        if self._classes is None:
            return np.bincount(np.digitize(labels, self._edges[1:-1]), minlength=_BINS).tolist()
        return np.bincount(np.searchsorted(self._classes, self._spell(labels)), minlength=len(self.names)).tolist()

    def _spell(self, labels: Any) -> np.ndarray:
        if self._text:
            return np.array([_name(value) for value in np.asarray(labels, dtype=object)], dtype=str)
        try:
            return np.asarray(labels, dtype=np.float64)
        except ValueError:
            raise ValueError("the training labels are numbers, but problem.positive or the test set has text") from None


def _name(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _standardize(inputs: Tensor, sizes: list[int], test: Tensor | None, backend: GossipBackend) -> None:
    """Give each feature mean 0 and variance 1 over all workers' samples; constant features become 0."""
    parts = inputs.split(sizes)
    count = backend.mean(inputs.new_tensor(sizes, dtype=torch.float64))
    mean = backend.mean(torch.stack([part.sum(0, dtype=torch.float64) for part in parts])) / count
    spread = (backend.mean(torch.stack([(part - mean).square().sum(0) for part in parts])) / count).sqrt()
    spread = torch.where(spread > 1e-12 * mean.abs(), spread, math.inf)
    for part in [*parts, *([] if test is None else [test])]:
        part.copy_((part - mean) / spread)
