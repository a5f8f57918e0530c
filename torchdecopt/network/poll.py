"""Network-wide maxima, found by scalars that ride on a method's own messages."""

import torch
from torch import Tensor

from torchdecopt._state import Stateful

_SLOTS = 4


class Poll(Stateful):
    """A delayed max-consensus.

    Each exchange replaces a worker's values by the maximum over its neighbourhood, so after ``latency``
    exchanges (the graph's diameter) all workers hold the same bits, and can take the same decision in the
    same round. Up to four questions are under way at once, evenly spaced; others are dropped.
    """

    _saved = ("values", "ages")

    def __init__(self, like: Tensor, size: int, latency: int) -> None:
        self.values = like.new_zeros(len(like), _SLOTS, size)
        self.ages: list[int] = []  # oldest first
        self._latency = latency

    def ask(self, *columns: Tensor) -> None:
        """Submit one value per hosted worker for each quantity."""
        if len(self.ages) < _SLOTS and (not self.ages or self.ages[-1] * _SLOTS >= self._latency):
            self.values[:, len(self.ages)] = torch.cat([column.reshape(-1, 1) for column in columns], 1)
            self.values.nan_to_num_(0)
            self.ages.append(0)

    def answers(self) -> list[list[float]]:
        """Remove and return the maxima that have reached everyone, oldest first."""
        done = sum(age >= self._latency for age in self.ages)
        if not done:
            return []
        results = self.values[0, :done].tolist()
        self.values, self.ages = self.values.roll(-done, 1), self.ages[done:]
        return results

    def clear(self) -> None:
        """Forget the questions under way."""
        self.ages = []

    def riders(self) -> Tensor:
        """A view of the values under way, ``[workers, k]``."""
        return self.values[:, : len(self.ages)].flatten(1)

    def age(self, steps: int) -> None:
        """Record that the riders have travelled ``steps`` more hops."""
        self.ages = [age + steps for age in self.ages]
