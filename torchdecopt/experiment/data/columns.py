"""How each column of a table becomes features. Sites agree on that from counts and sums, never from rows."""

import difflib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdecopt.experiment.data.cells import PERHAPS_MISSING
from torchdecopt.experiment.data.samples import Samples
from torchdecopt.experiment.data.table import Reading, position
from torchdecopt.experiment.data.wording import counted, listed, override, spelt

MOST_CATEGORIES = 100  # of one column; rarer values get no feature of their own
_FEW = 12  # values: numbers and words among so few are codes, such as 1, 2 and "3+"
_AMOUNT = r"[-+<>~]?[$€£¥]?\s*[-+]?\d[\d.,' ]*\s*(?:%|[$€£¥]|[A-Za-z]{1,3})?|[-+]?(?i:inf|infinity)"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    rf"(?:\d\d?[ -])?{_MONTH}[ -](?:\d\d?,? )?\d+|"
    + r"(?:\d{4}-\d\d?-\d\d?|\d\d?[./]\d\d?[./]\d{2,4}|\d{4}/\d\d?/\d\d?)(?:[T ].*)?|\d\d?:\d\d(?::\d\d)?"
)

Gather = Callable[[list[Any]], list[Any]]  # this rank's items, one per site -> those of all sites


class ColumnCounts(NamedTuple):
    """What a site tells the others about a column. All but ``total`` are counts."""

    numbers: int = 0
    total: float = 0.0
    words: int = 0
    dashes: int = 0  # words that may mean a missing cell
    amounts: int = 0  # words that are a number with a unit
    dates: int = 0
    distinct_words: int = 0
    distinct: int = 0


@dataclass
class Column:
    """One column's treatment.

    Attributes:
        fill: for numbers, the mean, which stands in for a missing cell.
        exact: whether the letter case of its ``categories`` matters.
        optional: whether a site lacked it, so that a new file may too.
    """

    name: str
    kind: str  # "number", "category" or "skipped"
    note: str = ""
    fill: float = 0.0
    categories: list[str] = field(default_factory=list)
    exact: bool = False
    optional: bool = False

    @property
    def features(self) -> list[str]:
        """Their names."""
        return [self.name] if self.kind == "number" else [f"{self.name}={value}" for value in self.categories]


def agree(tables: Sequence[Samples], reading: Reading, gather: Gather) -> list[Column]:
    """Collective: the treatment of every column that any site has. The values of categories are shared last."""
    sites = gather([[table.header, table.named, _tallies(table), len(table)] for table in tables])
    names, rows = _names([list(site[2]) for site in sites]), sum(site[3] for site in sites)
    forced = _require_known(reading, [site[0] for site in sites])
    if len({(named, 0 if named else len(header)) for header, named, *_ in sites}) > 1:
        raise ValueError("files without a header need the same number of columns, and all or none need a header")
    places, columns, unclear = [find(list(site[2]), names) for site in sites], list[Column](), list[Column]()
    tallies = [[ColumnCounts(*tally) for tally in site[2].values()] for site in sites]
    for name in names:
        found = [own[place[name]] for own, place in zip(tallies, places, strict=True) if name in place]
        column = _treatment(name, found, rows, name.casefold() in forced)
        if lacking := [k for k, place in enumerate(places) if name not in place]:
            column.optional, column.note = True, f"{column.note}; absent at worker {listed(lacking)}"
        (unclear if column.kind == "unclear" else columns).append(column)
    if unclear:
        raise _refusal([column.name for column in unclear], tables, reading)
    coded = [column for column in columns if column.kind == "category"]
    shared = gather([[_commonest(table, column, names) for column in coded] for table in tables])
    for k, column in enumerate(coded):
        counts = sum((Counter(site[k]) for site in shared), Counter[str]())
        column.categories = sorted(sorted(counts, key=lambda value: (-counts[value], value))[:MOST_CATEGORIES])
        rest = f"; {counted(left, 'other row')} with none" if (left := rows - _sum(counts, column.categories)) else ""
        column.note = (
            f"one-hot, {counted(len(column.categories), 'value')}: {listed(column.categories, 6)}{rest}{column.note}"
        )
    if not any(column.features for column in columns):
        causes = "; ".join(f"{column.name}: {column.note}" for column in columns[:12])
        raise ValueError(f"no column is left to learn from ({causes}); keep one with dataset.categorical")
    return columns


def encode(table: Samples, columns: Sequence[Column], notes: list[str] | None = None) -> np.ndarray:
    """The features of each row. With ``notes`` the table is a new one, and what is odd about it is added to them."""
    assert table.columns is not None and isinstance(table.inputs, np.ndarray)
    places, parts, odd, wrong = find(table.columns, [column.name for column in columns]), [], list[str](), list[str]()
    for column in (column for column in columns if column.kind != "skipped"):
        if (k := places.get(column.name)) is None:
            parts.append(np.full((len(table), len(column.features)), column.fill))
            (odd if column.optional else wrong).append(f"the column {column.name!r} is absent")
        elif column.kind == "number":
            empty = np.isnan(table.inputs[:, k])
            parts.append(np.where(empty, column.fill, table.inputs[:, k])[:, None])
            odd += [f"{column.name}: {counted(empty.sum(), 'cell')} imputed"] if empty.any() else []
            wrong += [f"{column.name!r} has {example}, and should hold numbers"] if (example := _word(table, k)) else []
        else:
            values = _values(table, k, column.exact)
            codes = pd.Index(column.categories, dtype=object).get_indexer(values)
            parts.append(codes[:, None] == np.arange(len(column.categories)))
            if unknown := values[(codes < 0) & (values != "")].tolist():
                odd.append(f"{column.name}: {counted(len(unknown), 'value')} with no feature, such as {unknown[0]!r}")
    if wrong:
        raise ValueError(
            f"{table.origin}: {'; '.join(wrong)}. Give it the columns of the training data, empty if need be"
        )
    if notes is not None:
        extra = [name for k, name in enumerate(table.columns) if k not in set(places.values())]
        notes += [*odd, *([f"not in the training data, and so ignored: {listed(extra)}"] if extra else [])]
    return np.concatenate(parts, 1, dtype=np.float64)


def find(own: list[str], names: list[str]) -> dict[str, int]:
    """The place among ``own`` of each of the ``names`` that is there, in any letter case."""
    exact, wanted = {name: k for k, name in enumerate(own)}, set(names)
    folded = {name.casefold(): k for name, k in exact.items() if name not in wanted}
    return {name: k for name in names if (k := exact.get(name, folded.get(name.casefold()))) is not None}


def _sum(counts: Counter[str], keys: list[str]) -> int:
    return sum(counts[key] for key in keys)


def _tallies(table: Samples) -> dict[str, ColumnCounts]:
    found = {}
    for k, name in enumerate(table.columns or ()):
        values = table.inputs[:, k][~np.isnan(table.inputs[:, k])]
        found[name] = ColumnCounts(len(values), math.fsum(values), distinct=len(np.unique(values)))
        if k in table.words:
            counts = pd.Series(table.words[k][table.words[k] != ""], dtype=str).value_counts()
            words = counts.index.to_series().astype(str).str
            kinds = words.casefold().isin(PERHAPS_MISSING), words.fullmatch(_AMOUNT), words.fullmatch(_DATE)
            dashes, amounts, dates = (int(counts[kind].sum()) for kind in kinds)
            distinct = found[name].distinct + len(counts)
            found[name] = ColumnCounts(
                *found[name][:2], int(counts.sum()) - dashes, dashes, amounts, dates, len(counts), distinct
            )
    return found


def _names(sites: list[list[str]]) -> list[str]:
    """All sites' columns, in the order in which they first appear. Two that may be one, misspelt, are refused."""
    names: list[str] = []
    for worker, own in enumerate(sites):
        places = find(own, names)
        taken, lacking = set(places.values()), [name for name in names if name not in places]
        new = [name for k, name in enumerate(own) if k not in taken]
        pairs = [(name, near[0]) for name in new if (near := difflib.get_close_matches(name, lacking, 1, 0.8))]
        pairs = [(a, b) for a, b in pairs if a.rstrip("0123456789") != b.rstrip("0123456789")]
        if pairs or (worker and not places):
            found = "; ".join(f"{a!r} where others have {b!r}" for a, b in pairs) or "no column that the others have"
            skip = f", or leave them out with {override('dataset.ignore', [*sum(pairs, ())])}" if pairs else ""
            raise ValueError(f"worker {worker} has {found}; name the columns alike{skip}")
        names += new
    return names


def _require_known(reading: Reading, headers: list[list[str]]) -> set[str]:
    """Refuse a name that no site has. Returns those of the columns that the user calls categorical, folded."""
    for key in ("ignore", "categorical"):
        for name in getattr(reading, key):
            if all(position(header, name) < 0 for header in headers):
                raise ValueError(f"dataset.{key} names {name!r}, which is no column; they are {listed(headers[0])}")
    found = ((header, position(header, name)) for name in reading.categorical for header in headers)
    return {header[k].casefold() for header, k in found if k >= 0}


def _treatment(name: str, sites: list[ColumnCounts], rows: int, forced: bool) -> Column:
    all_ = ColumnCounts(*map(sum, zip(*sites, strict=True)))
    count, distinct = all_.numbers + all_.words + all_.dashes, max(site.distinct for site in sites)
    if not count:
        return Column(name, "skipped", "skipped: it is empty")
    if forced:
        return Column(name, "category", exact=True)
    if all_.numbers and not all_.words:
        mean, note = math.fsum(site.total for site in sites) / all_.numbers, "numbers"
        if all_.numbers < rows:
            note += f", {rows - all_.numbers} missing and imputed with the mean, {mean:.4g}"
        if name.casefold().split("_")[-1] in ("id", "index") and all_.distinct == rows:
            note += f"; if they only name the rows, add {override('dataset.ignore', [name])}"
        return Column(name, "number", note, mean)
    if 2 * all_.dates > count:
        return Column(name, "skipped", "skipped: dates or times")
    codes = distinct <= _FEW and count >= 4 * distinct and all_.words >= count / 20
    unique = (count >= _FEW and all_.distinct >= 0.9 * count) or (distinct > 50 and all_.distinct > count / 2)
    serials = unique and all_.distinct_words > _FEW and all_.words - all_.amounts >= count / 10
    if 2 * (all_.numbers + all_.amounts) >= count and not codes and not serials:
        return Column(name, "unclear")
    return Column(name, "skipped", "skipped: identifiers or free text") if unique else Column(name, "category")


def _values(table: Samples, k: int, exact: bool) -> np.ndarray:
    """A column as the names of categories; a missing cell is empty."""
    codes, numbers = pd.factorize(table.inputs[:, k])
    values = np.array([*(spelt(float(number)) for number in numbers), ""], dtype=object)[codes]
    if k not in table.words:
        return values
    words = table.words[k] if exact else np.array([word.casefold() for word in table.words[k]], dtype=object)
    return np.where(words != "", words, values)


def _commonest(table: Samples, column: Column, names: list[str]) -> dict[str, int]:
    if (k := find(table.columns or [], names).get(column.name)) is None:
        return {}
    counts = Counter(value for value in _values(table, k, column.exact) if value)
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0]))[: 2 * MOST_CATEGORIES])


def _odd_words(table: Samples, k: int) -> list[int]:
    return [n for n, word in enumerate(table.words.get(k, ())) if word and word.casefold() not in PERHAPS_MISSING]


def _word(table: Samples, k: int) -> str:
    """The first cell of a column that is neither a number nor missing, with its row; empty if there is none."""
    assert table.rows is not None
    return next((f"{table.words[k][n][:30]!r} in row {table.rows[n]}" for n in _odd_words(table, k)), "")


def _refusal(names: list[str], tables: Sequence[Samples], reading: Reading) -> ValueError:
    """For columns that are mostly, but not all, numbers. Each rank shows cells of its own files only."""
    examples, words = dict.fromkeys(names, "text at another site"), dict[str, None]()
    for table in reversed(tables):
        for name, k in find(table.columns or [], names).items():
            examples[name] = f"{_word(table, k)} of {table.origin}" if _word(table, k) else examples[name]
            words |= dict.fromkeys(table.words[k][n] for n in _odd_words(table, k))
    remedies = [
        f"leave the columns out with {override('dataset.ignore', [*reading.ignore, *names])}",
        f"one-hot them with {override('dataset.categorical', [*reading.categorical, *names])}",
    ]
    if 0 < len(words) <= _FEW:
        remedies.insert(
            0, f"count those cells as missing with {override('dataset.missing', [*reading.missing, *words])}"
        )
    found = "; ".join(f"{name!r} has {example}" for name, example in examples.items())
    return ValueError(f"some columns mix numbers with text: {found}. Correct the cells, or {', or '.join(remedies)}")
