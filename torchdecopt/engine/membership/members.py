"""The workers that a run's state is of."""

from collections.abc import Callable
from typing import Any

from torchdecopt.engine.serialization.saved import Saved
from torchdecopt.network.backend import GossipBackend


class Members:
    """The workers over which the corrections sum to zero.

    Attributes:
        workers: their numbers; none after a round that a fault broke off.
        changes, changed_at: how often they have changed, and the rounds that were complete at the last change.
    """

    def __init__(self, backend: GossipBackend) -> None:
        self._backend, self.workers = backend, list(range(backend.topology.n))
        self.changes = self.changed_at = 0

    def state_dict(self) -> dict[str, Any]:
        """``members`` is ``None`` while all workers are."""
        everyone = len(self.workers) == self._backend.topology.n
        return {"members": None if everyone else self.workers, "regroupings": [self.changes, self.changed_at]}

    def loader(self, saved: Saved) -> Callable[[], None]:
        """A state that is not whole is taken over by the workers that are alive now."""
        workers = saved.get("members", None) if saved.whole else self._backend.alive

        def load() -> None:
            self.workers = list(range(self._backend.topology.n) if workers is None else workers)
            self.changes, self.changed_at = saved.get("regroupings", (0, 0))

        return load
