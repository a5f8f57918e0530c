"""Topologies as the app names them: by the number of workers, or by a file."""

import math
import re
import warnings
from pathlib import Path

from torchdecopt import checks
from torchdecopt.experiment.data.text import read_text
from torchdecopt.network.topology import MAX_EDGES, Topology

_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error value


def lattice(n: int, rows: int | None = None, periodic: bool = False, weights: str = "metropolis") -> Topology:
    """A grid or torus of ``n`` workers; as square as ``n`` allows, unless ``rows`` is given."""
    if rows is None:
        rows = next(r for r in range(math.isqrt(n), 0, -1) if n % r == 0)
    if n % checks.count("topology.rows", rows):
        raise ValueError(f"topology.rows={rows} does not divide {n} workers; choose a divisor")
    return (Topology.torus if periodic else Topology.grid)(rows, n // rows, weights)


def edge_list(
    n: int, path: str, weights: str | None = None, directed: bool = False, encoding: str | None = None
) -> Topology:
    """Two workers per line, numbered from 0, or from 1 to ``n``. Comments, a title and a header are skipped.

    A weight after each edge, or networkx's attributes, are passed over with a warning.
    """
    edges: dict[int, tuple[int, int]] = {}
    notes: list[str] = []
    weighted, attributed = set(), False
    for number, line in enumerate(read_text(str(path), encoding, notes, "topology.encoding").split("\n"), 1):
        content, *attributes = re.split(r"\{(.*)\}", _COMMENT.split(line)[0].replace('"', "").strip())
        marked = re.search(r"[;\t]", content)  # then a comma is a decimal mark
        texts = [cell for cell in re.split(r"[;\s]+" if marked else r"[,|\s]+", content) if cell]
        cells = [_whole(cell) for cell in texts]
        if not cells or (not edges and not _resembles_edge(cells, n)):
            continue
        if len(cells) == 3 and 0 < _number(texts[2]) < math.inf:
            weighted.add(number)
        if len(cells) - (number in weighted) != 2 or cells[0] is None or cells[1] is None:
            raise ValueError(
                f"{path}, line {number}: expected two worker numbers and perhaps a positive weight, got "
                f"{line.strip()[:60]!r}; "
                "correct the line, or start it with #"
            )
        edges[number], attributed = (cells[0], cells[1]), attributed or any(attributes[:1])
        if len(edges) > 2 * MAX_EDGES:  # a file may list each edge from both ends
            raise ValueError(f"{path} exceeds the limit of {MAX_EDGES} edges; use a sparser graph")
    if weighted and len(weighted) < len(edges):
        raise ValueError(
            f"{path}, line {min(weighted)} has three numbers and line {min(edges.keys() - weighted)} two; "
            "write one edge a line, each with a weight or none"
        )
    if weighted or attributed:
        notes.append("its weights are not used, since mixing weights must sum to 1; topology.weights chooses those")
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=1)
    ends = [end for edge in edges.values() for end in edge]
    if not ends:
        raise ValueError(f"{Path(path)} has no edges; write two worker numbers per line")
    first = int(min(ends) == 1 and max(ends) == n)
    for number, edge in edges.items():
        if not all(first <= end < n + first for end in edge):
            raise ValueError(
                f"{path}, line {number}: {edge} names a worker outside 0 to {n - 1}; correct it, or set workers"
            )
    if max(ends) < n - 1:
        raise ValueError(f"{path} ends at worker {max(ends)}, which leaves the rest of {n} disconnected; set workers")
    return Topology.from_edges(n, [(a - first, b - first) for a, b in edges.values()], weights, directed=directed)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _whole(cell: str) -> int | None:
    return int(value) if (value := _number(cell)).is_integer() else None


def _resembles_edge(cells: list[int | None], n: int) -> bool:
    """Whether a line above the edges is a damaged one, which must not be skipped like a title."""
    workers = [cell is not None and 0 <= cell <= n for cell in cells]
    return workers[0] or (workers[-1] and (len(cells) == 2 or workers[-2])) or None not in cells
