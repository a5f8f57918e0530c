"""What the text of a table's cells stands for."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchdecopt.experiment.data.wording import listed

MISSING = frozenset(("", "?", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "\\n"))
# These are missing among numbers, and elsewhere values like any other: a class may well be "-" or "none".
PERHAPS_MISSING = frozenset(("-", "--", "—", "–", ".", "..", "none", "nil", "missing", "n.a.", "#div/0!", "#value!"))
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:\{mark}\d+)?" for mark, other in (".,", ",.")}


def numbers(cells: pd.Series, comma: bool = False) -> np.ndarray:
    """The cells' values, with NaN for whatever is no finite number. Thousands may be marked."""
    mark, other = ",." if comma else ".,"
    odd = cells.str.contains(f"[{other} ']")
    if odd.any():
        grouped = cells[odd].str.replace(f"[{other} ']", "", regex=True)
        cells = cells.mask(odd, grouped.where(cells[odd].str.fullmatch(_GROUPED[mark]), ""))
    if comma:
        cells = cells.str.replace(",", ".", regex=False)
    valid = np.isfinite(pd.to_numeric(cells, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan))
    # NumPy's conversion is correctly rounded; pandas' can be off in the last digit.
    return np.where(valid, cells.to_numpy(dtype=object), "nan").astype(np.float64)


def read(cells: pd.Series, comma: bool, missing: Sequence[object]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a number, or else NaN; and as a word, or else empty. A missing cell is neither."""
    values, extra = numbers(cells, comma), pd.Series([str(item) for item in missing], dtype=str)
    words, rest = np.full(len(cells), "", dtype=object), np.isnan(values)
    text = cells[rest]
    words[rest] = text.mask(text.str.casefold().isin([*MISSING, *extra.str.casefold()]), "")
    if len(extra):
        values[np.isin(values, numbers(extra))] = np.nan
    return values, words


def with_truths(values: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With true as 1 and false as 0, if those are all the words."""
    truths = {word: word.casefold() == "true" for word in set(words) if word.casefold() in ("true", "false")}
    if not truths or any(word and word not in truths and word.casefold() not in PERHAPS_MISSING for word in set(words)):
        return values, words
    found = pd.Series(words, dtype=object).map(truths).to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isnan(found), values, found), np.full(len(words), "", dtype=object)


def uses_decimal_comma(columns: Mapping[str, pd.Series], delimiter: str, path: object) -> bool:
    """Decide from the cells; refuse where ``1,234`` or ``1.234`` could be a thousand or one."""
    found: dict[str, dict[str, pd.Series]] = {",": {}, ".": {}}
    for mark, hits in found.items():
        if mark == "." and delimiter != ";" and not found[","]:
            return False
        for name, cells in columns.items():
            marked = cells[cells.str.contains(mark, regex=False)]
            if len(marked := marked[marked.str.fullmatch(rf"[-+]?\d*{re.escape(mark)}\d+(?:[eE][-+]?\d+)?")]):
                hits[name] = marked

    def where(mark: str) -> str:
        first = next(iter(found[mark].values()))
        return f"{first.iloc[0]!r} (row {first.index[0]}; the columns with such cells are {listed([*found[mark]], 40)})"

    remedy = "name the one decimal mark with dataset.decimal=point or dataset.decimal=comma; the other marks thousands"
    if found[","] and found["."]:
        raise ValueError(f"{path} has both {where(',')} and {where('.')}; {remedy}")
    mark = "," if found[","] else "."
    doubtful = all(cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").all() for cells in found[mark].values())
    if found[mark] and mark != ("," if delimiter == ";" else ".") and doubtful:
        raise ValueError(f"{path}: {where(mark)} could be a decimal or a thousand; {remedy}")
    return mark == ","
