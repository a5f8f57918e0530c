"""CSV files, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchdecopt import checks
from torchdecopt.experiment.data.samples import Samples
from torchdecopt.experiment.data.text import read_text

_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # lines


def read_csv(path: Path, label: str, ignore: Sequence[str], decimal: str | None, encoding: str | None) -> Samples:
    """Read a table whose header names the ``label`` column. Errors count rows as a spreadsheet does."""
    checks.choice("dataset.decimal", decimal, (None, "point", "comma"))
    text = unicodedata.normalize("NFC", read_text(path, encoding))
    label = unicodedata.normalize("NFC", label)
    skipped, delimiter = _find_header(text, label, path)
    try:
        table = pd.read_csv(
            io.StringIO("\n" * skipped + text.split("\n", skipped)[-1]),
            sep=delimiter,
            skiprows=skipped,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        )
    except pd.errors.ParserError as error:
        cause = str(error).strip().split("C error: ")[-1]
        raise ValueError(f"{path}: {cause}; give every row the header's columns, and close every quote") from None
    table = table.fillna("").apply(lambda column: column.str.strip())
    table.index += skipped + 1
    names, table = table.iloc[0].tolist(), table.iloc[1:]
    table = table[(table != "").any(axis=1)]
    target = _position(names, label)
    for name in ignore:
        if str(name) not in names:
            raise ValueError(f"{path} has no column {name!r} to ignore; its columns are {_listed(names)}")
    ignored = {str(name) for name in ignore}
    kept = [
        k for k, name in enumerate(names) if k != target and name not in ignored and (name or (table[k] != "").any())
    ]
    for k in kept:
        if not names[k]:
            raise ValueError(
                f'{path}: column {k + 1} has values but no name; name it, or skip it with dataset.ignore=[""]'
            )
        if names.count(names[k]) > 1:
            raise ValueError(f"{path} has two columns named {names[k]!r}; rename one")
    if table.empty or not kept:
        raise ValueError(f"{path} has no {'rows' if table.empty else 'feature columns'} under its header; add the data")
    comma = decimal == "comma" if decimal else _uses_decimal_comma(table, [*kept, target], names, delimiter, path)
    columns = [_numbers(table[k], comma) for k in kept]
    bad = ~np.isfinite(np.stack(columns, 1))
    if bad.any():
        row, k = np.argwhere(bad)[0]
        cell = table[kept[k]].iloc[row]
        raise ValueError(
            f"{path}, row {table.index[row]}, column {names[kept[k]]!r}: "
            + (f"{cell!r} is not a finite number" if cell else "the cell is empty")
            + "; correct it, delete the row, or list the column in dataset.ignore"
        )
    labels = _labels(table[target], comma, f"{path}, row {{}}, column {names[target]!r}")
    return Samples(np.stack(columns, 1), labels, [names[k] for k in kept])


def _find_header(text: str, label: str, path: Path) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter: the widest reading that names the label."""
    readings = [
        (
            number,
            delimiter,
            [
                cell.strip()
                for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            ],
        )
        for number, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
    ]
    readings.sort(key=lambda reading: -sum(map(bool, reading[2])))
    for number, delimiter, cells in readings:
        if _position(cells, label) >= 0:
            return number, delimiter
    for number, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:  # a header too long for the csv module's cell limit
            if len(line) > 100_000 and _position([cell.strip('" ') for cell in line.split(delimiter)], label) >= 0:
                return number, delimiter
    if not text.strip():
        raise ValueError(f"{path} is empty; it needs a header and rows")
    raise ValueError(f"{path} has no column {label!r}; set dataset.label to one of {_listed(readings[0][2])}")


def _position(names: list[str], label: str) -> int:
    folded = [name.casefold() for name in names]
    return (
        names.index(label) if label in names else folded.index(label.casefold()) if label.casefold() in folded else -1
    )


def _listed(names: list[str]) -> str:
    shown = names if len(names) <= 12 else [*names[:6], "…", *names[-5:]]
    return ", ".join(name[:30] for name in shown)


def _uses_decimal_comma(table: pd.DataFrame, columns: list[int], names: list[str], delimiter: str, path: Path) -> bool:
    """Decide from the cells; refuse where ``1,234`` or ``1.234`` could be a thousand or one."""
    found: dict[str, list[pd.Series]] = {",": [], ".": []}
    for mark, hits in found.items():
        if mark == "." and delimiter != ";" and not found[","]:
            return False
        for k in columns:
            marked = table[k][table[k].str.contains(mark, regex=False)]
            if len(marked := marked[marked.str.fullmatch(rf"[-+]?\d*\{mark}\d+([eE][-+]?\d+)?")]):
                hits.append(marked)

    def cell(mark: str) -> str:
        first = found[mark][0]
        return f"{first.iloc[0]!r} (row {first.index[0]}, column {names[int(str(first.name))]!r})"

    remedy = "remove any thousands separators, and set dataset.decimal=comma or dataset.decimal=point"
    if found[","] and found["."]:
        raise ValueError(
            f"{path} has both {cell(',')} and {cell('.')}; use one decimal mark, and no thousands separators"
        )
    mark = "," if found[","] else "."
    expected = mark == ("," if delimiter == ";" else ".")
    if found[mark] and not expected and all(s.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").all() for s in found[mark]):
        raise ValueError(f"{path}: {cell(mark)} could be a decimal or a thousand; {remedy}")
    return mark == ","


def _numbers(cells: pd.Series, comma: bool) -> np.ndarray:
    """The cells' values, with NaN for whatever is no number."""
    if comma:
        cells = cells.mask(cells.str.contains(".", regex=False), "").str.replace(",", ".", regex=False)
    valid = pd.to_numeric(cells, errors="coerce").notna()
    # NumPy's conversion is correctly rounded; pandas' can be off in the last digit.
    return np.where(valid, cells.to_numpy(dtype=object), "nan").astype(np.float64)


def _labels(cells: pd.Series, comma: bool, place: str) -> np.ndarray:
    """Numbers if they all are, and otherwise text."""
    numbers = _numbers(cells, comma)
    numeric = np.isfinite(numbers)
    if numeric.all():
        return numbers
    missing = cells.str.fullmatch(r"(|#?N/A|NaN|null|\?)", flags=re.IGNORECASE).to_numpy()
    wrong = missing if missing.any() or numeric.mean() <= 0.9 else ~numeric
    if wrong.any():
        row = wrong.argmax()
        cause = "is missing" if missing[row] else f"is {cells.iloc[row]!r}, where the others are numbers"
        raise ValueError(
            f"{place.replace('{}', str(cells.index[row]))}: the label {cause}; correct it, or delete the row"
        )
    spellings = cells.drop_duplicates()
    if (clash := spellings.str.casefold().duplicated()).any():
        where = place.replace("{}", str(clash.idxmax()))
        raise ValueError(
            f"{where}: {spellings[clash].iloc[0]!r} differs from another label only in case; spell them alike"
        )
    return cells.to_numpy(dtype=str)
