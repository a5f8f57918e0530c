"""Each rank keeps its record in a store of its own, and reads everyone else's.

A store answers from a thread of torch's, however busy its process is. So a rank that is slow, or that waits for
another, is told from one that is dead, frozen or cut off.
"""

import json
import selectors
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from torchdecopt.network.elastic import addresses
from torchdecopt.network.elastic.addresses import Address, Place
from torchdecopt.network.elastic.agreement import Record

HURRIED = 0.01  # seconds between two readings while a rank waits for a view
_LEISURE, _LEISURE_PER_RANK = 0.1, 0.01  # otherwise
_DIAL_SECONDS = 1.0
_PIECE_BYTES = 1 << 20


class _Answer(NamedTuple):
    record: Record
    address: Address
    at: float
    connected: bool = True


class Directory:
    """This rank's store, and the threads that read the others'. A call to a frozen store blocks only its thread.

    Args:
        review: is called from a thread, several times within ``timeout``.

    Attributes:
        clock: seconds in which this process has run. Its own pauses are not held against the others.
    """

    def __init__(self, place: Place, timeout: float, review: Callable[[], None]) -> None:
        self.place, self.timeout, self.clock, self._review = place, timeout, 0.0, review
        listener = addresses.listener(place)
        self.address: Address = listener.getsockname()[:2]
        host, port = self.address
        self._store: Any = dist.TCPStore(
            host, port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach()
        )
        self.own = Record(uuid.uuid4().hex, place.size)
        self._answers: dict[int, _Answer] = {}
        self._lock, self._wake, self._closed = threading.RLock(), threading.Condition(), False
        self._fetching: int | None = None
        self._fetched: bytes | None = None
        self._threads: list[threading.Thread] = []
        self.publish(addresses={str(place.rank): self.address})

    def start(self) -> None:
        """Begin to read."""
        self._spawn(self._tick)
        for rank in set(range(self.place.size)) - {self.place.rank}:
            self._spawn(self._seek, rank)

    def publish(self, **changes: Any) -> None:
        """Change this rank's record."""
        with self._lock:
            self.own = replace(self.own, **changes)
            self._store.set(self._key(self.place.rank), json.dumps(vars(self.own)))
        if changes.get("ready") or changes.get("left"):
            self._rouse()

    def heard(self) -> dict[int, Record]:
        """The records of this rank, and of all that answer and have not left."""
        answers = {rank: answer for rank, answer in dict(self._answers).items() if self._answering(answer)}
        fitting = {rank: a.record for rank, a in answers.items() if a.record.size == self.place.size}
        return {**fitting, self.place.rank: self.own}

    def last(self) -> dict[int, Record]:
        """The last record of every other rank that has ever answered."""
        return {rank: answer.record for rank, answer in dict(self._answers).items()}

    def silence(self, rank: int) -> float:
        """The seconds since a rank last answered."""
        return self.clock - (self._answers[rank].at if rank in self._answers else 0)

    def address_of(self, rank: int) -> Address:
        """The store of a rank that has answered."""
        return self.address if rank == self.place.rank else self._answers[rank].address

    def offer_prologue(self, data: bytes) -> None:
        """Keep ``data`` for ranks that start later."""
        starts = range(0, len(data), _PIECE_BYTES)
        for number, start in enumerate(starts):
            self._store.set(f"prologue/{number}", data[start : start + _PIECE_BYTES])
        self.publish(prologue=len(starts))

    def prologue(self) -> bytes | None:
        """What another rank has offered, once it has arrived."""
        offering = [rank for rank, record in self.heard().items() if record.prologue]
        if self._fetching not in offering:
            self._fetching = min(offering, default=None)
        return self._fetched

    def close(self) -> None:
        """Stop reading and answering."""
        self._closed = True
        self._rouse()
        deadline = time.monotonic() + _DIAL_SECONDS / 2  # one that waits on a frozen store is left behind
        for thread in list(self._threads):
            thread.join(max(0, deadline - time.monotonic()))
        self._store = None

    @property
    def interval(self) -> float:
        """Between two readings."""
        if self.own.ready or self.own.left:
            return HURRIED
        return min(self.timeout / 10, max(_LEISURE, _LEISURE_PER_RANK * self.place.size))

    def _answering(self, answer: _Answer) -> bool:
        return answer.connected and not answer.record.left and self.clock - answer.at <= self.timeout

    def _key(self, rank: int) -> str:
        return f"torchdecopt/{self.place.master[1]}/{rank}"

    def _spawn(self, target: Callable[..., None], *arguments: Any) -> threading.Thread:
        thread = threading.Thread(target=target, args=arguments, name="torchdecopt directory", daemon=True)
        thread.start()
        with self._lock:
            self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        return thread

    def _rouse(self) -> None:
        with self._wake:
            self._wake.notify_all()

    def _pause(self, seconds: float) -> bool:
        """Returns whether to go on."""
        with self._wake:
            if not self._closed:
                self._wake.wait(seconds)
        return not self._closed

    def _tick(self) -> None:
        before = time.monotonic()
        while self._pause(self.interval):
            now = time.monotonic()
            self.clock, before = self.clock + min(now - before, self.timeout / 5), now
            others = {rank: record for rank, record in self.heard().items() if rank != self.place.rank}
            hears = sorted(record.name for record in others.values())
            known = {**self.own.addresses, **{str(rank): self.address_of(rank) for rank in others}}
            if (hears, known) != (self.own.hears, self.own.addresses):
                self.publish(hears=hears, addresses=known)
            self._review()

    def _seek(self, rank: int) -> None:
        """While a rank does not answer, dial each address at which it might."""
        lines: dict[Address, threading.Thread] = {}
        while not self._closed:
            answer = self._answers.get(rank)
            for address in () if answer and self._answering(answer) else self._candidates(rank):
                if (sentinel := addresses.connection(address, _DIAL_SECONDS)) is None:
                    lines.pop(address, None)  # after an outage, TCP may take minutes to revive the old line
                elif self._closed or (address in lines and lines[address].is_alive()):
                    sentinel.close()
                else:
                    lines[address] = self._spawn(self._read, rank, address, sentinel)
            self._pause(_DIAL_SECONDS if any(line.is_alive() for line in lines.values()) else _LEISURE)

    def _candidates(self, rank: int) -> set[Address]:
        told = [record.addresses[str(rank)] for record in self.heard().values() if str(rank) in record.addresses]
        with self._lock:
            if not self._closed and self._store.check([f"address/{rank}"]):
                told.append(json.loads(self._store.get(f"address/{rank}")))
        hosts = {host for host, _ in told} if rank and told else {self.place.master[0]}
        return {*((host, port) for host, port in told), *((host, self.place.port_of(rank)) for host in hosts)}

    def _read(self, rank: int, address: Address, sentinel: socket.socket) -> None:
        """Read a rank's record until its store closes.

        The ``sentinel`` shows that without a call, whose failure torch would report at length.
        """
        key, name, found = self._key(rank), None, False
        with sentinel, selectors.DefaultSelector() as closing, suppress(RuntimeError, ValueError, TypeError, KeyError):
            closing.register(sentinel, selectors.EVENT_READ)
            store = dist.TCPStore(*address, is_master=False, timeout=timedelta(seconds=self.timeout))
            while not self._closed and not closing.select(0):
                if not found and (found := store.check([key])):
                    store.set(f"address/{self.place.rank}", json.dumps(self.address))
                if found:
                    record = Record.parse(json.loads(store.get(key)))
                    name = record.name
                    self._note(rank, _Answer(record, address, self.clock))
                    if record.left:
                        return
                    if self._fetching == rank and self._fetched is None and record.prologue:
                        self._fetched = b"".join(store.get(f"prologue/{k}") for k in range(record.prologue))
                self._pause(self.interval if found else _LEISURE)
        if (answer := self._answers.get(rank)) and answer.record.name == name:
            self._note(rank, answer._replace(connected=False))

    def _note(self, rank: int, answer: _Answer) -> None:
        """Of two processes with one rank, the first counts for as long as it answers."""
        with self._lock:
            old = self._answers.get(rank)
            if old is None or old.record.name == answer.record.name or not self._answering(old):
                self._answers[rank] = answer
