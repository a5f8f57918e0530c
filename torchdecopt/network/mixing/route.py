"""One exchange: fetch the neighbours' rows, and combine them with one sparse matrix."""

import time
import warnings
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdecopt.network.mixing.waits import Timing
from torchdecopt.network.scratch import Scratch
from torchdecopt.network.topology import Topology
from torchdecopt.network.transport.channel import Channel
from torchdecopt.network.transport.label import Label
from torchdecopt.network.weights import off_diagonal

# Rows wider than this are combined one by one, in slices that stay in the cache; narrower ones by a sparse
# product. The choice depends on the width alone, so every backend rounds alike.
_WIDE = 1 << 16
_SLICE = 2 * _WIDE
_EDGES_AT_ONCE = 256


def column_slices(x: Tensor) -> list[slice]:
    """The columns of ``x``, in runs that are worked on together."""
    width = x.shape[1]
    size = _SLICE if x.is_cpu else max(width, 1)
    return [slice(start, min(start + size, width)) for start in range(0, width, size)]


class Route:
    """The hosted workers' part of one mixing matrix, with the messages that it needs.

    The rows that the hosted workers read, their own included, are the ``sources``, in worker order;
    ``own`` is where the hosted ones lie among them. ``ranks`` are the other ranks that take part.
    """

    def __init__(
        self, name: str, backend: Channel, graph: Topology, matrix: sparse.csr_array, scratch: Scratch
    ) -> None:
        self.name, self._backend, self._scratch = name, backend, scratch
        self.workers, self.directed, self.period = graph.present, graph.directed, graph.period
        links = off_diagonal(matrix)
        self.messages_per_worker = links.nnz / matrix.shape[0]
        first, last = backend.worker_blocks[backend.rank]
        sources = np.union1d(links[first:last].indices, np.arange(first, last))
        self.sources: list[int] = sources.tolist()
        self.own = slice(*np.searchsorted(sources, [first, last]).tolist())
        self._weights = sparse.csr_array(matrix[first:last][:, sources]).sorted_indices()
        self._links = sparse.csr_array(links[first:last][:, sources]).sorted_indices()
        self._inbox: dict[int, slice] = {}
        self._outbox: dict[int, list[int]] = {}
        for peer, (start, stop) in enumerate(backend.worker_blocks):
            if peer == backend.rank:
                continue
            span = slice(*np.searchsorted(sources, [start, stop]).tolist())
            if span.stop > span.start:
                self._inbox[peer] = span
            if wanted := np.unique(links[start:stop, first:last].indices).tolist():
                self._outbox[peer] = wanted
        self.ranks = sorted({*self._inbox, *self._outbox})
        self._operators: dict[tuple[str, torch.dtype, torch.device], list[tuple[slice, Tensor, Tensor]]] = {}
        self._edges = torch.tensor(np.stack(self._links.tocoo().coords), dtype=torch.int64)
        self._pairing: tuple[Tensor, Tensor, Tensor] | None = None

    def edges(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each link into a hosted worker: that worker's row, the sender's among the sources, and the weight."""
        targets, sources = self._edges.to(like.device)
        return targets, sources, like.new_tensor(self._links.tocoo().data)

    def pairs(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """On a matching: the hosted workers' rows among the sources followed by their peers', and each pair's weight.

        A worker without a peer has itself, with the weight 0. The weights are ``[2 · workers, 1, 1]``.
        """
        return self._paired(like)[:2]

    def signed_weights(self, like: Tensor) -> Tensor:
        """On a matching: ``[workers, 1, 1]``, the pair's weight, which is negative for its second worker."""
        return self._paired(like)[2]

    def _paired(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self._pairing is None or (self._pairing[1].dtype, self._pairing[1].device) != (like.dtype, like.device):
            targets, sources, weights = self.edges(like)
            own = torch.arange(self.own.start, self.own.stop, device=like.device)
            peers, weights = (
                own.index_copy(0, targets, sources),
                like.new_zeros(len(own)).index_copy(0, targets, weights),
            )
            signed = weights * (peers - own).sign()
            self._pairing = torch.cat([own, peers]), weights.repeat(2).view(-1, 1, 1), signed.view(-1, 1, 1)
        return self._pairing

    def fetch(self, x: Tensor, sources: Tensor, label: Label) -> Timing | None:
        """Send the hosted rows ``x`` to the other ranks, if there are any, and fill their rows of ``sources``."""
        sends = {}
        for peer, rows in self._outbox.items():
            if rows[-1] - rows[0] + 1 == len(rows):
                sends[peer] = x[rows[0] : rows[-1] + 1]
            else:
                packed = self._scratch.get((peer, x.dtype), len(rows), x.shape[1], x)
                sends[peer] = torch.index_select(x, 0, torch.tensor(rows, device=x.device), out=packed)
        receives = {peer: sources[span] for peer, span in self._inbox.items()}
        start = time.monotonic()
        if not (waits := self._backend.deliver_labelled(label, self.ranks, sends, receives)):
            return None
        return Timing(max(waits, key=waits.__getitem__), start, start + sum(waits.values()), time.monotonic())

    def combine(self, x: Tensor, sources: Tensor, out: Tensor, columns: slice, change: bool) -> None:
        """Write a column slice of ``W x`` to ``out`` or, with ``change``, of ``Σ_j w_ij (x_j − x_i)``.

        The second form equals ``W x − x`` for rows that sum to 1, and is exactly zero at consensus.
        """
        if x.shape[1] > _WIDE or x.device.type not in ("cpu", "cuda") or x.element_size() < 4:
            self._combine_rows(x[:, columns], sources[:, columns], out, change)
            return
        if sources is not x:
            sources[self.own] = x
        for rows, first, second in self._sparse(change, x):
            block = sources
            if change:
                block = self._scratch.get("differences", first.shape[0], x.shape[1], x)
                torch.addmm(block, first, sources, beta=0, out=block)
            torch.addmm(out[rows], second, block, beta=0, out=out[rows])

    def maxima(self, x: Tensor, sources: Tensor, count: int) -> Tensor:
        """For the last ``count`` columns, the maximum over each worker and those that it hears."""
        target, source = self._edges.to(x.device)
        heard = sources[:, -count:].clone()
        heard[self.own] = x[:, -count:]
        return x[:, -count:].scatter_reduce(0, target[:, None].expand(-1, count), heard[source], "amax")

    def _combine_rows(self, x: Tensor, sources: Tensor, out: Tensor, change: bool) -> None:
        matrix, own = self._links if change else self._weights, self.own
        spare = self._scratch.get("term", 1, x.shape[1], x)[0]
        for mine, total, (start, stop) in zip(x, out, pairwise(matrix.indptr.tolist()), strict=True):
            if start == stop:
                total.zero_()
            pairs = zip(matrix.indices[start:stop].tolist(), matrix.data[start:stop].tolist(), strict=True)
            for k, (j, weight) in enumerate(pairs):
                other = x[j - own.start] if own.start <= j < own.stop else sources[j]
                term = torch.sub(other, mine, out=spare if k else total) if change else other
                if k:
                    total.add_(term, alpha=weight)
                else:
                    torch.mul(term, weight, out=total)

    def _sparse(self, change: bool, like: Tensor) -> list[tuple[slice, Tensor, Tensor]]:
        """Per run of rows: the matrix that takes differences along edges, and the one that weighs them."""
        key = ("change" if change else "product", like.dtype, like.device)
        if key in self._operators:
            return self._operators[key]
        if change:
            blocks, pointer, start = [], self._links.indptr, 0
            for stop in range(1, len(pointer)):
                if pointer[stop] - pointer[start] >= _EDGES_AT_ONCE or stop == len(pointer) - 1:
                    blocks.append((slice(start, stop), *self._incidence(start, stop, like)))
                    start = stop
        else:
            weights = _tensor(self._weights, like)
            blocks = [(slice(None), weights, weights)]
        self._operators[key] = blocks
        return blocks

    def _incidence(self, start: int, stop: int, like: Tensor) -> tuple[Tensor, Tensor]:
        links = self._links[start:stop].tocoo()
        edge, size = np.arange(links.nnz), max(links.nnz, 1)
        ends = np.concatenate([links.col, links.row + start + self.own.start])
        signs = np.repeat([1.0, -1.0], links.nnz)
        differences = sparse.csr_array((signs, (np.tile(edge, 2), ends)), shape=(size, len(self.sources)))
        weights = sparse.csr_array((links.data, (links.row, edge)), shape=(stop - start, size))
        return _tensor(differences, like), _tensor(weights, like)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_operators": {}}  # sparse CSR tensors cannot be deep-copied


def _tensor(matrix: sparse.csr_array, like: Tensor) -> Tensor:
    matrix.sort_indices()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch announces that the layout is in beta
        return torch.sparse_csr_tensor(
            torch.tensor(matrix.indptr, dtype=torch.int32),
            torch.tensor(matrix.indices if matrix.nnz else [], dtype=torch.int32),  # NumPy's empty one has stride 0
            torch.tensor(matrix.data if matrix.nnz else [], dtype=like.dtype),
            matrix.shape,
            device=like.device,
            check_invariants=True,
        )
