"""An exchange between two peers under ``Modulo``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdecopt.kernels import library, ops
from torchdecopt.network.compression import modulo
from torchdecopt.network.compression.codec import BLOCK, joined
from torchdecopt.network.compression.modulo import OCTAVE, Differences, ModuloCode, Residues
from torchdecopt.network.compression.pair_memory import PairMemory, Portion
from torchdecopt.network.mixing.route import Route
from torchdecopt.network.scratch import temporary

_FACTORS_ABOVE = 2 * OCTAVE  # the directions in which the peers differ most hold more than a typical value does


class ModuloExchange:
    """Sends a window of the tensors' blocks, and the factors of their matrices. It is a ``PairExchange``.

    Nothing that the peers share changes before :meth:`decode`, so a message that never leaves does no harm.

    Args:
        chosen: the places of the tensors that travel; ``None`` for all.
        turn, hop: the round's number among those that send, and this exchange's place in it.
    """

    def __init__(
        self,
        route: Route,
        memory: PairMemory,
        portion: Portion,
        streams: int,
        chosen: Sequence[int] | None,
        turn: int,
        hop: int,
    ) -> None:
        self.route, self._memory, self._counts, self._number = route, memory, portion.window, turn + hop
        self._state = state = memory.link(route.name, int(route.name) / route.period, streams, portion.rank)
        starts = [start + hop // route.period * count for start, count in zip(state.starts, self._counts, strict=True)]
        window, factor_owners = memory.window(starts, self._counts), memory.factor_owners(portion.rank)
        self._factors = self._tensors = self._columns = None  # which of each travel, if not all
        device, blocks = memory.like.device, factor_owners.shape[0]
        if chosen is not None:
            tensors = torch.tensor(chosen, dtype=torch.int32, device="cpu")
            window = torch.arange(len(memory.owners), device="cpu") if window is None else window
            window = window[torch.isin(memory.owners[window], tensors)]
            blocks = len(factors := torch.isin(factor_owners, tensors).nonzero()[:, 0])
            self._factors, self._tensors = factors.to(device), tensors.long().to(device)
            self._columns = memory.flat.indices(chosen, device)
        self._window = None if window is None else window.to(device)
        self._factor_owners, self._rows = factor_owners.to(device), state.levels.shape[0]
        self._sizes = [(memory.owners if window is None else window).shape[0], blocks]
        self.code = ModuloCode(portion.bits, memory.like.dtype, streams * len(chosen or memory.flat.sizes))
        self.coded = streams * sum(self._sizes) * BLOCK

    def encode(self, x: Tensor) -> tuple[Residues, Tensor]:
        """See ``PairExchange``."""
        memory, state, workers = self._memory, self._state, x.shape[0]
        x = _spread(x.reshape(self._rows, -1), self._columns, memory.flat.width)
        blocks = x.view(self._rows, -1, BLOCK)
        sums = _picked(memory.signed_sums(blocks), self._tensors)
        sent = blocks
        if self._window is not None:
            of_window, of_factors = (sent := self._coded_blocks(x)).split_with_sizes(self._sizes, 1)
            _take_blocks(blocks, self._window, of_window)
            if state.bases:
                factors = [group.project(x, bases) for group, bases in zip(memory.matrices, state.bases, strict=True)]
                of_factors.copy_(_picked(joined(factors), self._factors))
        self._sent_levels = self._levels()
        codes = Residues(*self.code.round(sent, self._sent_levels, self._number), sums)
        if self._rows > workers:  # a worker's streams go end to end
            codes = Residues(*(part.unflatten(0, (workers, -1)).flatten(1, 2) for part in codes))
        return codes, codes.sums.abs().amax(1)

    def decode(self, codes: Residues, move: Tensor, own_first: bool) -> None:
        """See ``PairExchange``."""
        memory, state, streams = self._memory, self._state, self._rows // move.shape[0]
        weights, levels = self.route.signed_weights(move), self._sent_levels
        if streams > 1:  # each gets a row of its own
            codes = Residues(*(part.unflatten(1, (streams, part.shape[1] // streams)).flatten(0, 1) for part in codes))
            weights = weights.repeat_interleave(streams, 0)
        halves = [Residues(*parts) for parts in zip(*(part.chunk(2) for part in codes), strict=True)]
        own, peer = halves if own_first else halves[::-1]
        whole = move.view(self._rows, -1) if self._columns is None else move.new_empty(self._rows, memory.flat.width)
        blocks = whole.view(self._rows, -1, BLOCK)
        steps = blocks if self._window is None else self._coded_blocks(move)
        found = self.code.decode(own, peer, levels, weights, self._number, steps)
        if self._window is not None:
            of_window, of_factors = steps.split_with_sizes(self._sizes, 1)
            self._expand(of_factors, weights.sign(), whole)
            _put_blocks(blocks, self._window, of_window)  # these have been measured, so they replace the estimate
        if self._columns is not None:
            move.copy_(whole.index_select(1, self._columns).view_as(move))
        roots = memory.tables.roots
        first = self.code.first_levels(own, peer, roots if self._tensors is None else roots[self._tensors])
        self._adapt(levels, found, _spread(first, self._tensors, roots.shape[0]), weights[:, 0] != 0)
        ends = zip(state.starts, self._counts, memory.blocks, strict=True)
        state.starts = [(start + count) % max(1, total) for start, count, total in ends]

    def _coded_blocks(self, like: Tensor) -> Tensor:
        """Scratch memory for the window's blocks, followed by the factors'."""
        return temporary("window", (self._rows, sum(self._sizes), BLOCK), like)

    def _levels(self) -> Tensor:
        levels = _picked(self._state.levels, self._window)
        return torch.cat([levels, _picked(self._state.factor_levels, self._factors)], 1) if self._sizes[1] else levels

    def _expand(self, differences: Tensor, signs: Tensor, out: Tensor) -> None:
        """Fill ``out`` with what the factors tell of the matrices, and with zeros elsewhere."""
        if not (state := self._state).bases:
            out.zero_()
            return
        groups, loose = self._memory.matrices, self._memory.tables.loose
        if loose.numel():
            out.view(self._rows, -1, BLOCK).index_fill_(1, loose, 0)
        counts = [len(group.members) * group.blocks(state.rank) for group in groups]
        parts = zip(groups, _spread(differences, self._factors, sum(counts)).split(counts, 1), state.bases, strict=True)
        state.bases = [group.expand(part, bases, signs, out) for group, part, bases in parts]

    def _adapt(self, levels: Tensor, found: Differences, first: Tensor, met: Tensor) -> None:
        """Update the cells of the rows that have ``met`` a peer, given the ``first`` levels that suit each tensor."""
        state, owners, window = self._state, self._memory.tables.owners, self._window
        if self._factors is None and library.accepts(state.levels, state.factor_levels, dtype=torch.int16):
            arguments = state.levels, found, first, met, self._memory.counts
            if window is None:
                return ops.adapt_all(*arguments)
            return ops.adapt_window(*arguments, levels, owners, window, state.factor_levels, self._factor_owners)
        of_blocks = _picked(first, owners)
        if window is None:
            new = modulo.next_levels(levels, found, of_blocks)
        else:
            of_factors = _picked(torch.where(first > 0, first + _FACTORS_ABOVE, first), self._factor_owners)
            firsts = torch.cat([_picked(of_blocks, window), _picked(of_factors, self._factors)], 1)
            sent, factors = modulo.next_levels(levels, found, firsts).split(self._sizes, 1)
            # A block may wait long for its turn, so it follows those of its tensor that have just had theirs.
            telling = (found.skipped | ~found.alike)[:, : len(window)].int()
            changes = (sent.abs() - levels[:, : len(window)].abs()).clamp_(-2 * OCTAVE, 2 * OCTAVE) * telling
            places = owners.index_select(0, window).expand_as(telling)
            total, count = (torch.zeros_like(first).int().scatter_add_(1, places, a) for a in (changes, telling))
            common = _picked(total.div(count + 2, rounding_mode="trunc").short(), owners)
            new = (state.levels + common * state.levels.sign()).index_copy_(1, window, sent)
            if self._factors is not None:
                factors = state.factor_levels.index_copy(1, self._factors, factors)
            state.factor_levels = torch.where(met, modulo.known_levels(factors, of_factors), state.factor_levels)
        torch.where(met, modulo.known_levels(new, of_blocks), state.levels, out=state.levels)


def _picked(rows: Tensor, places: Tensor | None) -> Tensor:
    """The columns at these ``places``. For single numbers, a CPU gathers four times as fast as it selects."""
    if places is None:
        return rows
    return rows.gather(1, places.expand(rows.shape[0], -1)) if rows.ndim == 2 else rows.index_select(1, places)


def _take_blocks(blocks: Tensor, places: Tensor, out: Tensor) -> None:
    """Write ``blocks[:, places]`` to ``out``."""
    if library.accepts(blocks, out[0]):
        return ops.take_blocks(blocks, places, out)
    torch.index_select(blocks, 1, places, out=out)


def _put_blocks(blocks: Tensor, places: Tensor, new: Tensor) -> None:
    """``blocks[:, places] = new``. A CPU copies one element at a time, so there they are as wide as can be."""
    if library.accepts(blocks, new[0]):
        return ops.put_blocks(blocks, places, new)
    dtype = torch.complex128 if blocks.is_cpu else blocks.dtype
    blocks.view(dtype).index_copy_(1, places, new.view(dtype))


def _spread(rows: Tensor, places: Tensor | None, width: int) -> Tensor:
    """The inverse of :func:`_picked`, with zeros for the rest."""
    return rows if places is None else rows.new_zeros(len(rows), width, *rows.shape[2:]).index_copy_(1, places, rows)
