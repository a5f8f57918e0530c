"""Elastic training over queues between threads: the same membership code, without gloo or a store."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from unittest import mock

import digits
import pytest
import torch
import torch.distributed as dist
from in_memory import MemoryBackend, MemoryConnector, Network
from ranks import threads
from unlike import EXACT, Squares, step

import torchdecopt as tdo
from torchdecopt.network.transport.devices import warn_of_shared_gpu

SIZE, TIMEOUT = 3, 1.0


@pytest.fixture(autouse=True)
def no_sockets(monkeypatch):
    for owner, name in [(dist, "TCPStore"), (dist, "ProcessGroupGloo"), (socket, "create_server")]:
        monkeypatch.setattr(owner, name, None)


class Job(ExitStack):
    def __init__(self, name):
        super().__init__()
        self.name, self.network, self.seen, self.stops, self.runs = name, Network(SIZE), {}, {}, {}
        self.pool = self.enter_context(ThreadPoolExecutor(SIZE + 1))

    def start(self, rank):
        self.seen[rank], self.stops[rank] = {}, threading.Event()
        self.callback(self.stops[rank].set)
        self.runs[rank] = self.pool.submit(self.train, rank, self.seen[rank], self.stops[rank])

    def train(self, rank, seen, stop):
        backend = MemoryBackend(self.network, rank, tdo.Topology.ring(SIZE), TIMEOUT, min_workers=1, patience=20)
        self.callback(backend.leave)
        seen["greetings"] = backend.gather(f"rank {rank}")
        with backend.naming_collectives("a constructor"):
            warn_of_shared_gpu(backend, torch.device("cpu"))
        optimizer = EXACT[self.name](model := Squares(backend), backend)
        seen["first"] = optimizer.steps
        while not stop.is_set():
            step(model, optimizer)
            if optimizer.steps % 5 == 0:
                with optimizer.mean_model():
                    error = model.error(backend.alive)
                seen["state"] = backend.alive, max(error, model.error(backend.alive)) < 1e-6
        if rank in self.network.processes:
            backend.leave()

    def freeze(self, rank):
        self.network.freeze(rank)
        self.stops[rank].set()

    def reaches_optimum(self, ranks):
        deadline = time.monotonic() + 60
        while any(self.seen[rank].get("state") != (ranks, True) for rank in ranks):
            if time.monotonic() > deadline or any(self.runs[k].done() and not self.runs[k].result() for k in ranks):
                return False
            time.sleep(0.02)
        return True

    def lose_rank_0_and_take_it_back(self):
        for rank in range(SIZE):
            self.start(rank)
        assert self.reaches_optimum([0, 1, 2]), self.seen
        self.freeze(0)
        assert self.reaches_optimum([1, 2]), self.seen
        self.start(0)
        assert self.reaches_optimum([0, 1, 2]), self.seen

    def __exit__(self, *details):
        for stop in self.stops.values():
            stop.set()
        for run in self.runs.values():
            run.exception(60)
        return super().__exit__(*details)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["accelerated", "decentralize, overlap"])
def test_a_rank_is_lost_and_rejoins_and_each_membership_reaches_its_optimum(name, caplog):
    with Job(name) as job:
        job.lose_rank_0_and_take_it_back()
    assert job.seen[0]["first"] > 0 and job.seen[0]["greetings"] == ["rank 0", "rank 1", "rank 2"]
    assert "rank 1: rank 0 lost; 2 of 3 ranks go on" in caplog.text and "rank 1: rank 0 rejoined" in caplog.text


class DigitsJob(Job):
    """A rank is at its optimum when its own model is right on everyone's data."""

    def train(self, rank, seen, stop):
        backend = MemoryBackend(self.network, rank, tdo.Topology.one_peer(SIZE), TIMEOUT, min_workers=1, patience=20)
        self.callback(backend.leave)
        stack, optimizer = digits.start(backend, **self.name)
        while not stop.is_set():
            digits.train(stack, optimizer, 1)
            seen["bits"] = 8 * optimizer.bytes_sent / digits.trained(stack, optimizer) / optimizer.steps
            if optimizer.steps % 10 == 0:
                seen["state"] = backend.alive, digits.accuracies(stack, optimizer)[0] > 0.75
        if rank in self.network.processes:
            backend.leave()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"bits": 0.5, "overlap": 3}, {"bits": "auto"}], ids=str)
def test_a_budget_goes_on_when_a_rank_is_lost_and_rejoins(options):
    with DigitsJob(options) as job:
        job.lose_rank_0_and_take_it_back()
    assert options["bits"] == "auto" or all(0 < seen["bits"] <= 0.5 for seen in job.seen.values())


@pytest.mark.slow
def test_errors_carry_the_advice_of_the_discovery_and_of_the_connector():
    with pytest.raises(tdo.GossipError, match="check that each runs once, and is a thread of this process"):
        MemoryBackend(Network(2), 0, tdo.Topology.ring(2), TIMEOUT, patience=0.1)

    def start(rank, _, network):
        with pytest.raises(tdo.GossipError) as caught:
            MemoryBackend(network, rank, tdo.Topology.ring(2), TIMEOUT, patience=1)
        return str(caught.value)

    with mock.patch.object(MemoryConnector, "connect", side_effect=RuntimeError("refused")):
        assert any(
            "cannot connect to them; check the queues: refused" in text for text in threads(2, start, Network(2))
        )
