"""A rank that comes back to an elastic run takes the run's model, whatever its script has put in its own."""

import threading

import pytest
from in_memory import MemoryBackend, Network
from ranks import threads
from unlike import EXACT, Squares, optimum, step

import torchdecopt as tdo


@pytest.mark.slow
def test_a_rank_rejoins_with_weights_that_it_has_loaded():
    network, finished = Network(2), threading.Event()

    def start(rank, weights=None):
        backend = MemoryBackend(network, rank, tdo.Topology.ring(2), 2.0, min_workers=1, patience=20)
        model = Squares(backend)
        if weights is not None:  # at the run's start the ranks' were the same, so none were sent then
            model.load_state_dict({"x": weights})
        return backend, model, EXACT["spdo, local"](model, backend)

    def rank_main(rank, _):
        backend, model, optimizer = start(rank)
        try:
            while optimizer.steps < 4 or (rank == 0 and not finished.is_set()):
                step(model, optimizer)
            if rank == 1:
                backend.leave()
                backend, model, optimizer = start(rank, optimum([0, 1]) + 100)
                first = optimizer.steps, model.error([0, 1])
                for _ in range(200):
                    step(model, optimizer)
                return *first, model.error([0, 1])
        finally:
            finished.set()
            backend.leave()

    steps, on_return, at_the_end = threads(2, rank_main)[1]
    assert steps >= 4 and on_return < 5 and at_the_end < 1e-4
