"""What a message that travelled during a step adds to the model, once that step has its gradient."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdecopt.engine.params.buffers import Buffers
from torchdecopt.engine.params.layout import Layout


class Moves(NamedTuple):
    """For each parameter of ``part`` a tensor of its shape, and for the gossiped buffers their rows."""

    part: Layout
    parameters: Sequence[Tensor]
    buffers: Tensor | None = None

    def apply(self, layout: Layout, buffers: Buffers, edited: Tensor | None = None) -> None:
        """Add them, except to the entries of ``layout`` that the user has ``edited`` meanwhile."""
        moves = self.parameters
        if edited is not None:
            masks = self.part.shaped(layout.narrow(edited, self.part))
            moves = [move.masked_fill(mask, 0) for move, mask in zip(moves, masks, strict=True)]
        Moves(self.part, moves).add()
        now = None if self.buffers is None else buffers.read(self.buffers)
        if now is not None and self.buffers is not None and now.shape == self.buffers.shape:  # or they are new
            buffers.write(now + self.buffers)

    def add(self, times: float = 1.0) -> None:
        """Add the parameters' moves, so many ``times``."""
        slots, moves = self.part.slots, list(self.parameters)
        if all(slot.param.requires_grad for slot in slots):
            torch._foreach_add_([slot.live() for slot in slots], moves, alpha=times)
            for slot in slots:
                slot.commit()
        else:
            for slot, move in zip(slots, moves, strict=True):
                slot.set(slot.value().add(move, alpha=times))

    def rows(self, layout: Layout) -> Tensor:
        """The parameters' moves as rows of ``layout``."""
        narrow = torch.cat([move.reshape(len(layout.backend.workers), -1) for move in self.parameters], 1)
        return layout.widen(narrow, self.part, layout.zeros())


def foresight(options: Mapping[str, Any]) -> float:
    """The share of its last step by which a message runs ahead of the parameters, since it is used a step later.

    The next step repeats as much as the optimizer's momentum. Half of that did best: the rest is stale noise.
    """
    return float(options["betas"][0] if "betas" in options else options.get("momentum") or 0) / 2
