"""Tables, as people, spreadsheets and statistics packages save them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchdecopt import checks
from torchdecopt.experiment.data import cells, grid
from torchdecopt.experiment.data.samples import Samples
from torchdecopt.experiment.data.text import read_text
from torchdecopt.experiment.data.wording import counted, listed, override

_MOSTLY = 0.9  # of the labels: if so many are numbers, the rest are mistakes rather than classes


@dataclass(frozen=True)
class Reading:
    """How to read a table; the keys of ``dataset=csv``.

    Attributes:
        legacy: read as runs of format 1 did, where every table had a header and ``NA`` was a class.
    """

    label: str | int = "label"
    header: bool | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    legacy: bool = False

    def __post_init__(self) -> None:
        checks.choice("dataset.decimal", self.decimal, (None, "point", "comma"))
        checks.choice("dataset.header", self.header, (None, True, False))
        for key in ("ignore", "categorical", "missing"):
            given = getattr(self, key)
            given = given if isinstance(given, list | tuple) else [] if given is None else [given]
            object.__setattr__(self, key, [unicodedata.normalize("NFC", str(item)) for item in given])

    def read(self, path: Path) -> Samples:
        """A table to train or test on. Rows without a label are dropped, with a note."""
        notes: list[str] = []
        text, label = self.text(path, notes), unicodedata.normalize("NFC", str(self.label))
        by_position = re.fullmatch(r"-?\d+", label) and not self.legacy
        if self.header is False and not by_position:
            raise ValueError("without a header the label has no name; give its position, as in dataset.label=-1")
        start = grid.by_shape(text) if by_position and text.strip() else grid.by_names(text, [label])
        if start is None:
            raise grid.no_such_label(text, label, path)
        table, named = grid.read(text, start, path), True
        if by_position:
            table = table.loc[:, : (table != "").any()[::-1].idxmax()]
            named = grid.has_header(table, path) if self.header is None else self.header
        names = table.iloc[0].tolist() if named else [str(k) for k in range(table.shape[1])]
        if (target := grid.position(names, label)) < 0:
            if not -len(names) <= int(label) < len(names):
                raise ValueError(f"{path} has {len(names)} columns; set dataset.label from 0 to {len(names) - 1}")
            target = int(label) % len(names)
        samples = self.samples(table.iloc[int(named) :], names, target, start, path, notes)
        samples.named = named
        notes.insert(
            0, f"the label is column {names[target]!r}" if named else f"no header; the label is column {target}"
        )
        if not (labelled := samples.labelled()).any():
            raise ValueError(f"{path}: no row has a label in column {names[target]!r}; check dataset.label")
        if not labelled.all():
            rows = table.index[int(named) :][~labelled].tolist()
            notes.append(f"{counted(len(rows), 'row')} dropped for a missing label: {listed(rows)}")
        return samples.take(labelled)

    def text(self, path: Path, notes: list[str]) -> str:
        """The file's text, with each accented letter in one form."""
        return unicodedata.normalize("NFC", read_text(path, self.encoding, notes))

    def samples(
        self, table: pd.DataFrame, names: list[str], target: int, start: grid.Start, path: object, notes: list[str]
    ) -> Samples:
        """Every row of a ``table`` under these ``names``. A negative ``target`` means that it has no labels."""
        if start.skipped:
            notes.append(f"{counted(start.skipped, 'line')} above the table skipped")
        kept = self._features(table, names, target, path, notes)
        if table.empty or not kept:
            raise ValueError(f"{path} has no {'rows' if table.empty else 'feature columns'}; add the data")
        comma, coded = self.decimal == "comma", {position(names, name) for name in self.categorical}
        if self.decimal is None:
            numeric = {name: table[k] for k, name in kept.items() if k not in coded}
            numeric |= {names[target]: table[target]} if target >= 0 else {}
            comma = cells.uses_decimal_comma(numeric, start.delimiter, path)
        read = [cells.with_truths(*cells.read(table[k], comma, self.missing)) for k in kept]
        labels = np.full(len(table), np.nan)
        if target >= 0:
            labels = self._labels(table[target], comma, f"{path}, column {names[target]!r}")
        return Samples(
            np.stack([values for values, _ in read], 1),
            labels,
            list(kept.values()),
            words={k: words for k, (_, words) in enumerate(read) if any(words)},
            rows=table.index.to_numpy(),
            origin=str(path),
            notes=notes,
            header=names,
            label=target,
        )

    def ignored(self, names: list[str]) -> list[int]:
        """The places of the columns to ignore."""
        return [k for name in self.ignore if (k := position(names, name)) >= 0]

    def _features(
        self, table: pd.DataFrame, names: list[str], target: int, path: object, notes: list[str]
    ) -> dict[int, str]:
        """The places and names of the columns that are neither the label, nor ignored, nor an index."""
        left_out, kept = {target, *self.ignored(names)}, {}
        for k, name in enumerate(names):
            if k in left_out or (not name and ("" in self.ignore or (table[k] == "").all())):
                continue
            if (not name and not k) or (re.fullmatch(r"Unnamed: 0(\.\d+)?", name) and not self.legacy):
                notes.append(f"column {k} is an unnamed index, and is skipped")
            else:
                kept[k] = name or f"column {k}"
        if twice := pd.Series(list(kept.values()), dtype=str).loc[lambda s: s.duplicated()].tolist():
            raise ValueError(f"{path} has several columns named {listed(twice)}; rename them")
        return kept

    def _labels(self, column: pd.Series, comma: bool, place: str) -> np.ndarray:
        """Numbers if they all are, and otherwise text."""
        values, words = cells.read(column, comma, self.missing)
        if self.legacy:
            words = np.where(np.isnan(values), column, "")
        numeric, text = ~np.isnan(values), pd.Series(words, column.index, dtype=str)
        odd = (text != "") & (self.legacy | ~text.str.casefold().isin(cells.PERHAPS_MISSING))
        if not odd.any() and (numeric.any() or (text == "").all()):
            return values
        if numeric.sum() > _MOSTLY * (numeric | odd).sum():
            raise ValueError(
                f"{place}: the labels are numbers, except {text[odd].iloc[0]!r} in row {odd.idxmax()}; correct that, "
                f"or drop such rows with {override('dataset.missing', [*self.missing, *text[odd].unique()[:20]])}"
            )
        return np.where(numeric, column, text).astype(str)


def position(names: list[str], name: str) -> int:
    """Of the column that a user means by a name or, failing that, by a number; −1 if there is none."""
    found = grid.position(names, name)
    by_number = found < 0 and re.fullmatch(r"-?\d+", name) and -len(names) <= int(name) < len(names)
    return int(name) % len(names) if by_number else found
