"""Users' own data: LIBSVM, CSV, NumPy and text files, whole or one per worker."""

import io
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torchdecopt import checks
from torchdecopt.experiment.data.samples import Samples, Source
from torchdecopt.experiment.data.text import decode, existing, read_text
from torchdecopt.experiment.limits import MAX_FEATURES, require_memory

Paths = str | Sequence[str]


def libsvm(path: Paths, test_path: str | None = None, encoding: str | None = None) -> Source:
    """Lines of ``label index:value …``."""
    return _source(path, test_path, lambda file: _read_libsvm(file, encoding))


def csv(
    path: Paths,
    label: str = "label",
    test_path: str | None = None,
    ignore: Sequence[str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> Source:
    """A table with a header."""
    from torchdecopt.experiment.data.table import read_csv

    ignore = [ignore] if isinstance(ignore, str) else ignore
    return _source(path, test_path, lambda file: read_csv(file, str(label), ignore, decimal, encoding))


def npz(path: Paths, test_path: str | None = None, features: str | None = None, label: str | None = None) -> Source:
    """An archive from ``numpy.savez``."""
    return _source(path, test_path, lambda file: _read_npz(file, features, label))


def text(path: Paths, context: int = 32, test_path: str | None = None, encoding: str | None = None) -> Source:
    """Any text, as runs of ``context`` bytes of UTF-8."""
    return _source(path, test_path, lambda file: _read_runs(file, checks.count("dataset.context", context), encoding))


def _source(path: Paths, test_path: str | None, read: Callable[[Path], Samples]) -> Source:
    """One file is partitioned. A list, a folder or a name with ``%d`` gives each worker its own."""
    test = None if test_path is None else read(existing(str(test_path)))
    name = None if isinstance(path, list | tuple) else str(path)
    if name is not None and not Path(name).expanduser().is_dir() and not re.search(r"%\d*d|\{worker\}", name):
        return Source(read(existing(name)), test)

    def own(worker: int, workers: int) -> Samples:
        if name is not None and not Path(name).expanduser().is_dir():
            return read(existing(re.sub(r"%\d*d", lambda m: m[0] % worker, name).replace("{worker}", str(worker))))
        files: Sequence[str | Path] = path
        if name is not None:
            visible = (file for file in Path(name).expanduser().iterdir() if file.is_file() and file.name[0] != ".")
            files = sorted(visible, key=lambda file: re.sub(r"\d+", lambda m: m[0].zfill(20), file.name))
        if len(files) != workers:
            raise ValueError(f"dataset.path has {len(files)} files for {workers} workers; set workers={len(files)}")
        return read(existing(files[worker]))

    return Source(None, test, own)


def _read_runs(path: Path, context: int, encoding: str | None) -> Samples:
    """Every byte but the first is predicted; the last run reaches back so that it is whole."""
    data = np.frombuffer(decode(path, encoding).encode(), dtype=np.uint8)
    if len(data) <= context:
        raise ValueError(
            f"{path} has {len(data)} bytes, too few for dataset.context={context}; lower that, or add text"
        )
    starts = np.minimum(np.arange(0, len(data) - 1, context), len(data) - 1 - context)
    tenths = np.arange(len(starts)) * 10 // len(starts)  # parts of a text differ, so they stand in for classes
    return Samples(np.lib.stride_tricks.sliding_window_view(data, context + 1)[starts], tenths, sequences=True)


def _read_libsvm(path: Path, encoding: str | None) -> Samples:
    """Column 0 is kept here, and dropped later if no worker uses it."""
    from sklearn.datasets import load_svmlight_file

    def parse(lines: list[str]) -> Samples:
        inputs, labels = load_svmlight_file(io.BytesIO("\n".join(lines).encode()), zero_based=True)
        if inputs.shape[1] > MAX_FEATURES:
            raise OverflowError
        if not (np.isfinite(inputs.data).all() and np.isfinite(labels).all()):
            raise ValueError("a value is not finite")
        return Samples(inputs, labels)

    lines = read_text(path, encoding).split("\n")
    try:
        samples = parse(lines)
    except (ValueError, OverflowError) as first:
        low, high, error = 0, len(lines), first
        while high - low > 1:  # scikit-learn does not say where
            try:
                parse(lines[low : (middle := (low + high) // 2)])
                low = middle
            except (ValueError, OverflowError) as found:
                high, error = middle, found
        cause = f"a feature index exceeds the limit of {MAX_FEATURES}" if isinstance(error, OverflowError) else error
        raise ValueError(
            f"{path}, line {low + 1}: {str(cause).rstrip('.')}; expected 'label index:value ...' with rising "
            f"indices and decimal points, got {lines[low][:60]!r}"
        ) from None
    if not len(samples) or not samples.inputs.nnz:  # type: ignore[union-attr]
        raise ValueError(f"{path} has no features; expected lines of 'label index:value ...'")
    return samples


def _read_npz(path: Path, features: str | None, label: str | None) -> Samples:
    try:
        with zipfile.ZipFile(path) as archive:
            require_memory(sum(item.file_size for item in archive.infolist()), str(path), "split it by worker")
        with np.load(path, allow_pickle=False) as arrays:
            found = []
            for key, given, usual in (
                ("features", features, ("X", "x", "features")),
                ("label", label, ("y", "Y", "labels")),
            ):
                name = next((name for name in ([given] if given else usual) if name in arrays), None)
                if name is None:
                    raise LookupError(
                        f"{path} has no array {given or usual[0]!r}; set dataset.{key} to one of {', '.join(arrays)}"
                    )
                found.append(arrays[name])
    except LookupError as error:
        raise ValueError(str(error)) from None
    except (zipfile.BadZipFile, EOFError, MemoryError) as error:
        raise ValueError(f"{path} is not a readable .npz archive ({error}); write it with numpy.savez") from None
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise ValueError(
            f"{path} holds Python objects, which are unsafe to load; save arrays of numbers or text"
        ) from None
    inputs, labels = found
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if inputs.dtype.kind not in "biuf" or inputs.ndim < 2 or not inputs.size or labels.shape != inputs.shape[:1]:
        raise ValueError(
            f"{path} must hold numeric features [samples, ...] and one label per sample; "
            f"got {inputs.dtype} {inputs.shape} and labels {labels.shape}"
        )
    labels = labels.astype(np.float64 if labels.dtype.kind in "biuf" else str)
    for name, values in (("features", inputs), ("labels", labels)):
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values.reshape(len(values), -1)))[0]
            raise ValueError(f"{path}, {name}, row {row}, column {column} (from 0): not a finite number; correct it")
    return Samples(inputs, labels)
