"""Finds a table in a text: its delimiter, where it starts, and whether it has a header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchdecopt.experiment.data import cells
from torchdecopt.experiment.data.wording import listed, override

_DELIMITERS = ";\t|, "  # by preference: a comma may be a decimal mark, and a space part of a name
_HEADER_WITHIN = 100  # lines
_LONGEST_CELL = 100_000  # what the csv module takes


class Start(NamedTuple):
    """The lines above a table, and its delimiter. A space stands for any run of blanks."""

    skipped: int
    delimiter: str


def position(names: Sequence[str], name: str) -> int:
    """Of ``name``, in any letter case if it is not there as it stands; −1 if it is not there at all."""
    if name in names:
        return names.index(name)
    return next((k for k, other in enumerate(names) if other.casefold() == name.casefold()), -1)


def by_names(text: str, wanted: Sequence[str]) -> Start | None:
    """The line that has the most of these names, in its widest reading."""
    folded, scores = {name.casefold() for name in wanted}, {}
    for delimiter in ",;\t| ":
        for number, row in enumerate(_first_rows(text, delimiter)):
            if hits := len(folded & {cell.casefold() for cell in row}):
                scores[Start(number, delimiter)] = hits, delimiter != " ", sum(map(bool, row)), -number
    return max(scores, key=scores.__getitem__, default=None)


def by_shape(text: str) -> Start:
    """The first line of the run that one delimiter cuts most evenly."""
    scores = {}
    for delimiter in _DELIMITERS:
        rows = _first_rows(text, delimiter)
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(row))
        for width, count in widths.most_common(1):
            # A title may be padded to the table's width, and R leaves the row names' column out of the header.
            fits = (len(row) >= width - 1 and sum(map(bool, row)) > 1 for row in rows)
            first = next((number for number, fit in enumerate(fits) if fit), 0)
            first += len(rows[first]) < width and delimiter != " "
            scores[Start(first, delimiter)] = count > sum(map(any, rows)) / 2, delimiter != " ", count
    return max(scores, key=scores.__getitem__, default=Start(0, ","))


def read(text: str, start: Start, path: object) -> pd.DataFrame:
    """The trimmed cells of all rows that have any, indexed by their number in a spreadsheet."""
    skipped, delimiter = start
    body = text.split("\n", skipped)[-1]
    first, *others = [row for row in _first_rows(body, delimiter) if any(row)] or [[]]
    if others and all(len(row) == len(first) + 1 for row in others) and all(row[-1] for row in others):
        body = '""' + delimiter + body.lstrip(" ")  # R's row names
    try:
        table = pd.read_csv(
            io.StringIO("\n" * skipped + body),
            sep=r"\s+" if delimiter == " " else delimiter,
            skiprows=skipped,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t",
        )
    except pd.errors.ParserError as error:
        cause = str(error).strip().split("C error: ")[-1]
        raise ValueError(f"{path}: {cause}; give every row the same columns, and close every quote") from None
    table = table.fillna("").apply(lambda column: column.str.strip())
    table.index += skipped + 1
    table = table[(table != "").any(axis=1)]
    if delimiter == " " and (short := table.iloc[:, -1] == "").any():
        raise ValueError(
            f"{path}, row {short.idxmax()}: too few cells, and spaces cannot show which is missing; write NA for it"
        )
    return table


def has_header(table: pd.DataFrame, path: object) -> bool:
    """Whether the first row names the columns, judged by how it differs from the others."""
    first, rest = table.iloc[0], table.iloc[1:1000]
    counting = [cell for cell in first if cell]
    if any(counting == [str(k) for k in range(base, base + len(counting))] for base in (0, 1)) and len(counting) > 2:
        return True  # as pandas writes a table that has no names
    heads, words = (_kinds(part) for part in (first.to_frame().T, rest))
    numeric = (words == 1).sum(0) > (words == 2).sum(0)
    if (numeric & (heads[0] == 2)).any() and not (numeric & (heads[0] == 1) & (rest == first).any().to_numpy()).any():
        return True
    recurs = (rest == first).any().to_numpy() & (heads[0] == 2)
    if not numeric.any():
        return not recurs.any()
    repetitive = (heads[0] == 2) & (rest.nunique().to_numpy() < len(rest) / 2)
    if (repetitive.any() and not recurs.any()) or (numeric & (heads[0] == 2)).any():
        raise ValueError(
            f"{path}, row {table.index[0]} ({listed(first.tolist())}) could be a header or data; "
            "say which, with dataset.header=true or dataset.header=false"
        )
    return False


def no_such_label(text: str, label: str, path: object) -> ValueError:
    """The refusal of a table that lacks the ``label`` column."""
    if not text.strip():
        return ValueError(f"{path} is empty; add the data")
    skipped, delimiter = by_shape(text)
    row = [cell for cell in _first_rows(text, delimiter)[skipped] if cell] or [""]
    if np.isfinite(cells.numbers(pd.Series(row, dtype=str), delimiter == ";")).any():
        return ValueError(
            f"{path} has no column {label!r}, and seems to have no header; give the label's position, "
            "counted from 0, or dataset.label=-1 for the last"
        )
    return ValueError(
        f"{path} has no column {label!r}; set dataset.label to one of {listed(row)}, "
        f"as in {override('dataset.label', row[-1])}"
    )


def _kinds(table: pd.DataFrame) -> np.ndarray:
    """For each cell: 0 if it is missing, 1 for a number and 2 for text."""
    flat = pd.Series(table.to_numpy(dtype=object).ravel(), dtype=str)
    absent = flat.str.casefold().isin([*cells.MISSING, *cells.PERHAPS_MISSING]).to_numpy()
    number = np.isfinite(cells.numbers(flat)) | np.isfinite(cells.numbers(flat, comma=True))
    return np.where(absent, 0, np.where(number, 1, 2)).reshape(table.shape)


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    def row(line: str) -> list[str]:
        line = re.sub(r"\s+", " ", line.strip()) if delimiter == " " else line
        if len(line) > _LONGEST_CELL:
            return [cell.strip('" ') for cell in line.split(delimiter)]
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]

    return [row(line) for line in text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]]
