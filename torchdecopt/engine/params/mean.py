"""Puts the workers' mean in place of each worker's own model, for a while."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchdecopt.engine.params import startup
from torchdecopt.engine.params.layout import by_worker
from torchdecopt.engine.params.pieces import cut
from torchdecopt.network.backend import GossipBackend


class MeanModel:
    """Keeps the workers' own values, on the CPU, while the model holds their mean."""

    def __init__(self, backend: GossipBackend) -> None:
        self._backend = backend
        self._own: list[tuple[Tensor, Tensor]] = []

    @property
    def held(self) -> list[Tensor]:
        """The tensors that hold a mean; none unless :meth:`hold` is in force."""
        return [tensor for tensor, _ in self._own]

    def hold(self, tensors: Sequence[Tensor], round: int) -> None:
        """Collective: set ``tensors`` to their means."""
        backend = self._backend
        with torch.inference_mode(False), backend.naming_collectives("mean_model()"):
            self._own = [(tensor, tensor.detach().to("cpu", copy=True)) for tensor in tensors]
            try:
                rows = [by_worker(tensor, backend) for tensor in tensors]
                startup.replace_rows(rows, lambda own: backend.mean(own, round=round))
            except BaseException:
                self.release()
                raise

    def release(self) -> None:
        """Bring the own values back."""
        for tensor, value in self._own:
            tensor.detach().copy_(value)
        self.forget()

    def forget(self) -> None:
        """Let the mean stand as each worker's own model."""
        self._own = []

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Within this block the model holds the own values. Nothing is sent."""
        own, self._own = self._own, []
        self._swap(own)
        try:
            yield
        finally:
            self._swap(own)
            self._own = own

    @staticmethod
    def _swap(pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
        with torch.inference_mode(False):
            for tensor, kept in pairs:
                for (piece,) in cut([tensor.shape]):
                    shown, hidden = piece.of(tensor.detach(), False), piece.of(kept, False)
                    value = shown.clone()
                    shown.copy_(hidden)
                    hidden.copy_(value)
