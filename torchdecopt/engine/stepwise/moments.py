"""The inner optimizer's second moments, as rows to gossip.

With moments of its own, each worker scales its gradient differently, and the workers' mean update is then no
descent direction of the mean loss, however often they average.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchdecopt.engine.local_solver import StepwiseSolver
from torchdecopt.engine.params.layout import Groups, Layout, Slot
from torchdecopt.network.compression.codec import BLOCK


def second_moments(options: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, int]:
    """The names and sizes of a parameter's second moments, for the optimizer that has these group ``options``."""
    size = math.prod(shape)
    if "beta2_decay" in options or "decay_rate" in options:  # Adafactor: torch's, or that of transformers
        torchs = "beta2_decay" in options
        names = ("row_var", "col_var", "variance") if torchs else ("exp_avg_sq_row", "exp_avg_sq_col", "exp_avg_sq")
        return {names[0]: size // shape[-1], names[1]: size // shape[-2]} if len(shape) > 1 else {names[2]: size}
    if "betas" in options and "eps" in options:  # the Adam family; in Adamax, see _ALIASES
        return {"exp_avg_sq": size, "max_exp_avg_sq": size} if options.get("amsgrad") else {"exp_avg_sq": size}
    if "centered" in options or "rho" in options:  # RMSprop, Adadelta
        return {"square_avg": size}
    return {"sum": size} if "initial_accumulator_value" in options else {}  # Adagrad


_ALIASES = {"exp_avg_sq": "exp_inf"}


class _Piece(NamedTuple):
    slot: Slot
    name: str
    span: slice  # of the flattened moment
    columns: slice  # of the message


class Moments:
    """One of ``turns`` equal parts of all the second moments, each padded to whole blocks."""

    def __init__(self, work: StepwiseSolver, layout: Layout, groups: Groups, turn: int, turns: int) -> None:
        self._work, self._layout, self._pieces = work, layout, []
        found = [(slot, *m) for slot in layout.slots for m in second_moments(groups[slot.owner], slot.shape).items()]
        blocks = sum(-(-size // BLOCK) for _, _, size in found)
        first, last, start = blocks * turn // turns * BLOCK, blocks * (turn + 1) // turns * BLOCK, 0
        for slot, name, size in found:
            if (low := max(first, start)) < (high := min(last, start + size)):
                self._pieces.append(
                    _Piece(slot, name, slice(low - start, high - start), slice(low - first, high - first))
                )
            start += -(-size // BLOCK) * BLOCK
        self.width = last - first

    def read(self) -> Tensor:
        """``[workers, width]``, with NaN where the optimizer has no state yet."""
        rows = self._layout.zeros(self.width)
        for piece, workers, moment, mean in self._each():
            out = rows[workers, piece.columns]
            if moment is None:
                out.fill_(math.nan)
            else:
                out.copy_(moment.reshape(len(out), -1)[:, piece.span])
                if mean is not None:
                    out.sub_(mean.square()).clamp_(min=0)
        return rows

    def write(self, rows: Tensor) -> None:
        """The inverse of :meth:`read`."""
        for piece, workers, moment, mean in self._each():
            if moment is not None:
                new = rows[workers, piece.columns]
                flat = moment.reshape(len(new), -1)
                flat[:, piece.span] = new if mean is None else new + mean.square()
                if flat.data_ptr() != moment.data_ptr():  # in another memory format, reshape has made a copy
                    moment.copy_(flat.view(moment.shape))

    def _each(self) -> Iterator[tuple[_Piece, slice, Tensor | None, Tensor | None]]:
        """Also yields a centred RMSprop's mean gradient: it shares its variance, which must stay positive."""
        for piece in self._pieces:
            states = self._work.inner_states(piece.slot.key)
            count = len(self._layout.backend.workers) // len(states)
            for k, state in enumerate(states):
                moment, mean = state.get(piece.name, state.get(_ALIASES.get(piece.name, ""))), state.get("grad_avg")
                mean = None if mean is None else mean.reshape(count, -1)[:, piece.span]
                yield piece, slice(k * count, (k + 1) * count), moment, mean
