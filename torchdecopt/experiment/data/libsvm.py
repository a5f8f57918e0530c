"""LIBSVM's sparse text format."""

import io
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from torchdecopt.experiment.data.samples import Samples
from torchdecopt.experiment.data.text import read_text
from torchdecopt.experiment.limits import MAX_FEATURES


def read_libsvm(path: Path, encoding: str | None, needs_labels: bool = True) -> Samples:
    """Column 0 is kept here, and dropped later if no worker uses it."""
    notes: list[str] = []
    text = read_text(path, encoding, notes)
    bare = not needs_labels and re.match(r"\s*(#.*\s*)*\d+:", text)
    if bare:
        text = re.sub(r"(?m)^[ \t]*(?=\d+:)", "0 ", text)
    try:
        inputs, labels = _parse(text)
    except (ValueError, OverflowError) as error:
        raise _refusal(path, text.split("\n"), error) from None
    if not len(labels) or (needs_labels and not inputs.nnz):
        raise ValueError(f"{path} has no features; expected lines of 'label index:value ...'")
    count = len(labels)
    if inputs.shape[1] == count + 1 > 2 and np.array_equal(inputs[:, 0].toarray()[:, 0], np.arange(1, count + 1)):
        raise ValueError(
            f"{path} is a precomputed kernel: index 0 numbers the rows, and the others are each row's products with "
            "all rows. Workers cannot share that; give the samples' own features"
        )
    return Samples(inputs, np.full(count, np.nan) if bare else labels, origin=str(path), notes=notes)


def _parse(text: str) -> tuple[sparse.csr_matrix, np.ndarray]:
    inputs, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    if inputs.shape[1] > MAX_FEATURES + 1:
        raise OverflowError
    if not (np.isfinite(inputs.data).all() and np.isfinite(labels).all()):
        raise ValueError("a value is not finite")
    return inputs, labels


def _refusal(path: Path, lines: list[str], error: Exception) -> ValueError:
    low, high = 0, len(lines)
    while high - low > 1:  # scikit-learn does not say where
        try:
            _parse("\n".join(lines[low : (middle := (low + high) // 2)]))
            low = middle
        except (ValueError, OverflowError) as found:
            high, error = middle, found
    several = re.compile(r"\s*\d+(,\d+)+(\s|$)").match
    if (several(lines[low]) or re.match(r"\s+\d+:", lines[low])) and (line := next(filter(several, lines), None)):
        return ValueError(
            f"{path} is a multi-label file: line {lines.index(line) + 1} has the labels {line.split()[0]}, and a run "
            "learns one label a sample. Write a file for each label, with 1 or 0 at the start of each line"
        )
    cause = f"a feature index exceeds the limit of {MAX_FEATURES}" if isinstance(error, OverflowError) else error
    return ValueError(
        f"{path}, line {low + 1}: {str(cause).rstrip('.')}; expected 'label index:value ...' with rising "
        f"indices and decimal points, got {lines[low][:60]!r}"
    )
