"""One user's conversation with its neighbours: packs messages, runs gossip operators and counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.gossip import Gossip, HubAverage, Schedule
from torchdecopt.network.poll import Poll
from torchdecopt.network.route import Route, Scratch, lone_and_wide

_ONE_PLAIN_STEP = Schedule(((1.0, 0.0, 0.0),))


class Channel(Stateful):
    """Messages under one tag. Opening a channel is a collective that compares ``setup`` across ranks.

    A message is one row per worker: the payload, then columns that take plain gossip, then the polls.
    """

    _saved = ("rounds", "exchanges", "bytes_sent")

    def __init__(self, backend: GossipBackend, setup: Mapping[str, Any]) -> None:
        self.backend, self.topology = backend, backend.topology
        backend.agree({"topology": repr(self.topology), **setup})
        self.tag = backend._new_tag()
        self.rounds = 0
        self.exchanges = 0
        self.bytes_sent = 0.0
        self.polls: list[Poll] = []
        self._polled_in = -1
        self._scratch = Scratch()
        self._routes: dict[int | str, Route] = {}
        self._schedules: dict[Gossip, Schedule] = {}

    def poll(self, like: Tensor, size: int) -> Poll:
        """Open a poll of ``size`` quantities that rides on every later message."""
        self.polls.append(Poll(like, size, self.topology.diameter))
        return self.polls[-1]

    def flood(self, values: Tensor) -> list[float]:
        """The maximum of each column over all workers, at the price of a diameter of small exchanges."""
        values, spare = values.clone(), torch.empty_like(values)
        for step in range(self.topology.diameter):
            self._exchange(step % self.topology.period, values, spare, values.shape[1])
            values, spare = spare, values
        return values[0].tolist()

    def mix(
        self, parts: Sequence[Tensor], gossip: Gossip, *, changes: Sequence[Tensor] = (), plain: Tensor | None = None
    ) -> None:
        """Gossip ``[workers, k]`` tensors in place, all in one message per exchange.

        Args:
            parts: each ``a`` becomes ``mix(a)``.
            changes: each ``a`` becomes ``mix(a) − a``, whose sum over the workers is zero to the precision
                of that difference rather than of ``a``. Corrections built from it do not drift.
            plain: mixed with ``W`` itself whatever the operator, so that variances stay positive.
        """
        if gossip not in self._schedules:
            self._schedules[gossip] = gossip._schedule(self.topology)
        schedule = self._schedules[gossip]
        extra = [] if plain is None else [plain]
        riding = [poll.riders() for poll in self.polls if poll.ages]
        pieces = [*parts, *changes, *extra, *riding]
        widths = [piece.shape[1] for piece in pieces]
        payload, riders = sum(widths[: len(parts) + len(changes)]), sum(r.shape[1] for r in riding)
        message = pieces[0]
        if len(pieces) > 1 or not message.is_contiguous():
            message = torch.cat(pieces, 1, out=self._buffer("message", message, sum(widths)))
        simple = len(pieces) == len(parts) == 1 and schedule == _ONE_PLAIN_STEP and not self.topology.directed
        if simple and message is parts[0] and lone_and_wide(message):
            self._counted(0, message).average_in_place(message, self.rounds + 1)
            return
        if isinstance(gossip, HubAverage):
            change, gain = self._through_hub(message, riders), 1.0
        else:
            change, gain = self._recur(message, schedule, payload, riders)
        results = iter(change.split(widths, 1))
        for part in parts:
            part.add_(next(results), alpha=gain)
        for part in changes:
            torch.mul(next(results), gain, out=part)
        for part in extra:
            part.add_(next(results).nan_to_num_(0, 0, 0))  # a constant infinite mask differs by NaN
        for part in riding:
            part.copy_(next(results))
        # A time-varying graph's diameter counts rounds, since a round keeps to one graph.
        hops = len(schedule.terms) if self.topology.period == 1 else int(self._polled_in != self.rounds)
        self._polled_in = self.rounds
        for poll in self.polls:
            poll.age(hops)

    def _recur(self, message: Tensor, schedule: Schedule, payload: int, riders: int) -> tuple[Tensor, float]:
        """Run the recurrence on ``e = iterate − input``, using ``W (a + e) − a = W e + (W a − a)``.

        Returns the last ``e``, and the factor that its payload columns still need.
        """
        phase, body = self.rounds % self.topology.period, message.shape[1] - riders
        first = self._buffer("first", message)
        self._exchange(phase, message, first, riders, change=not self.topology.directed)
        if self.topology.directed:
            first[:, :body] -= message[:, :body]
        if len(schedule.terms) == 1:
            return first, schedule.gain * schedule.terms[0][0]
        current, previous, following = (self._buffer(name, message) for name in ("a", "b", "message"))
        current.copy_(first)[:, :payload] *= schedule.terms[0][0]
        previous.zero_()
        for alpha, beta, gamma in schedule.terms[1:]:
            self._exchange(phase, current, following, riders)
            following[:, :body] += first[:, :body]
            if (alpha, beta, gamma) != (1, 0, 0):
                head = following[:, :payload].mul_(alpha)
                head.add_(current[:, :payload], alpha=beta).add_(previous[:, :payload], alpha=gamma)
            previous, current, following = current, following, previous
        return current, schedule.gain

    def _through_hub(self, message: Tensor, riders: int) -> Tensor:
        body = message.shape[1] - riders
        gathered, result = self._buffer("first", message), self._buffer("a", message)
        self._exchange("gather", message, gathered, riders, change=True)
        gathered[:, :body] += message[:, :body]
        self._exchange("answer", gathered, result, riders)
        result[:, :body] -= message[:, :body]
        return result

    def _exchange(self, key: int | str, x: Tensor, out: Tensor, riders: int, change: bool = False) -> None:
        self._counted(key, x).exchange(x, out, self.rounds + 1, riders=riders, change=change)

    def _counted(self, key: int | str, x: Tensor) -> Route:
        """The route of a graph or a hub's direction, after counting one exchange of ``x`` on it."""
        if key not in self._routes:
            matrix = self.topology._matrices[key] if isinstance(key, int) else self._hub_matrix(key)
            self._routes[key] = Route(self.backend, matrix, self.tag, self._scratch)
        route = self._routes[key]
        sent = route.messages_per_worker * x.shape[1] * x.element_size()
        self.exchanges += 1
        self.bytes_sent += sent
        self.backend.exchanges += 1
        self.backend.bytes_sent += sent
        return route

    def _hub_matrix(self, direction: str) -> sparse.csr_array:
        n = self.topology.n
        everyone, hub = np.arange(n), np.full(n, self.topology.hub)
        entries = (np.full(n, 1 / n), (hub, everyone)) if direction == "gather" else (np.ones(n), (everyone, hub))
        return sparse.csr_array(entries, shape=(n, n))

    def _buffer(self, name: str, like: Tensor, width: int | None = None) -> Tensor:
        return self._scratch.get(name, len(like), like.shape[1] if width is None else width, like)
