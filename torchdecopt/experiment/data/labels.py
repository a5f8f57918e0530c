"""Turns the labels of files into the targets of a loss, and a model's outputs back into labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from omegaconf import DictConfig

from torchdecopt import checks
from torchdecopt.experiment.data.wording import listed, override, spelt
from torchdecopt.experiment.tasks.losses import LOSSES

MOST_CLASSES = 1000
BINS = 10  # stand in for classes where there are none


def describe(labels: np.ndarray) -> dict[str, Any]:
    """What the other workers may know of one worker's labels."""
    values, text = np.unique(labels), labels.dtype.kind == "U"
    return {
        "text": text,
        "classes": values.tolist() if len(values) <= MOST_CLASSES and (text or (values % 1 == 0).all()) else None,
        "range": None if text else [float(values[0]), float(values[-1])],
    }


@dataclass
class Labels:
    """What all workers agree on.

    Attributes:
        classes: in the order of the outputs. With ``edges``, the bins of a regression's target instead.
        positive: for a binary problem, the classes that count as +1.
    """

    loss: str
    classes: list[str]
    positive: list[str] | None = None
    edges: list[float] | None = None

    @classmethod
    def agreed(cls, problem: DictConfig, workers: Sequence[dict[str, Any]]) -> "Labels":
        """From each worker's :func:`describe`."""
        loss, text = checks.choice("problem.loss", problem.loss, LOSSES), any(fact["text"] for fact in workers)
        found = [fact["classes"] for fact in workers]
        values = None if None in found else {spelt(c) if text else float(c) for own in found for c in own}
        if loss == "squared" and problem.positive is None:
            if text:
                raise ValueError(
                    "regression needs numeric labels, and these are text; set problem.positive, or use problem=softmax"
                )
            if values is not None and len(values) <= 2 * BINS:
                return cls(loss, [*map(spelt, sorted(values))])
            ends = [end for fact in workers for end in fact["range"]]
            edges = np.linspace(min(ends), max(ends), BINS + 1).tolist()
            return cls(loss, [f"from {edge:.3g}" for edge in edges[:-1]], edges=edges)
        if values is None:
            raise ValueError(
                f"the labels are fractional, or take over {MOST_CLASSES} values; for regression use problem=ridge"
            )
        classes = [*map(spelt, sorted(values))]
        return cls(loss, classes, _positive(loss, classes, problem.positive))

    @property
    def regression(self) -> bool:
        """Whether the targets are the labels themselves."""
        return self.loss == "squared" and self.positive is None

    @property
    def names(self) -> list[str]:
        """What the model tells apart. A side of a binary problem that has several classes joins them with bars."""
        if self.positive is None:
            return self.classes
        return ["|".join(c for c in self.classes if (c in self.positive) == side) for side in (False, True)]

    @property
    def outputs(self) -> int:
        """Of the model."""
        return len(self.names) if self.loss == "softmax" else 1

    def numbers(self, labels: np.ndarray) -> np.ndarray:
        """Each label's place among :attr:`names`; −1 for one that no worker trained on."""
        sides = range(len(self.classes)) if self.positive is None else [c in self.positive for c in self.classes]
        return np.array([*sides, -1], dtype=np.int64)[self._places(labels)]

    def encode(self, labels: np.ndarray) -> np.ndarray:
        """Class numbers for softmax, ±1 for a binary problem, and the values themselves for regression.

        No prediction equals the target of an unknown label.
        """
        if self.regression:
            if labels.dtype.kind == "U":
                raise ValueError("the training labels are numbers, and these are text; check the label column")
            return labels.astype(np.float64)
        numbers = self.numbers(labels)
        return numbers if self.loss == "softmax" else np.array([-1.0, 1.0, 0.0])[numbers]

    def count(self, labels: np.ndarray) -> list[int]:
        """The class mix, in the order of ``classes``."""
        places = self._places(labels) if self.edges is None else np.digitize(labels, self.edges[1:-1])
        return np.bincount(places, minlength=len(self.classes)).tolist()

    def _places(self, labels: np.ndarray) -> np.ndarray:
        values, inverse = np.unique(labels, return_inverse=True)
        places = {name.casefold(): k for k, name in enumerate(self.classes)} | {
            c: k for k, c in enumerate(self.classes)
        }
        names = map(spelt, values.tolist())
        return np.array([places.get(name, places.get(name.casefold(), -1)) for name in names], dtype=np.int64)[inverse]


def _positive(loss: str, classes: list[str], given: Sequence[object] | None) -> list[str] | None:
    if len(classes) < 2:
        raise ValueError(f"every sample has the label {classes[0]}; classification needs two classes")
    if given is not None:
        folded = {name.casefold(): name for name in classes}
        chosen = {name if name in classes else folded.get(name.casefold()) for name in map(spelt, given)}
        if None in chosen or not 0 < len(chosen) < len(classes):
            raise ValueError(f"problem.positive must list some, but not all, of the classes {listed(classes)}")
        return [name for name in classes if name in chosen]
    if loss != "softmax" and len(classes) > 2:
        raise ValueError(
            f"this loss is binary, but the classes are {listed(classes)}; choose the positive ones, "
            f"as in {override('problem.positive', classes[-1:])}, or use problem=softmax"
        )
    return None if loss == "softmax" else classes[1:]


def require_one_spelling(classes: Sequence[str]) -> None:
    """Refuse the labels of tables if two differ only in letter case, unless they are single letters."""
    seen: dict[str, str] = {}
    for name in classes:
        if (other := seen.setdefault(name.casefold(), name)) != name and len(name) > 1:
            raise ValueError(f"the labels {other!r} and {name!r} differ only in case; spell them alike")
