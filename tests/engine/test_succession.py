"""A script that builds a new optimizer for every epoch trains as one that keeps its optimizer does."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from digits import X, Y, built
from foreign import Sign
from ranks import threads
from torch import nn, optim
from torch.nn.functional import cross_entropy

import torchdecopt as tdo

PAIR = tdo.Topology.one_peer(2)
pytestmark = pytest.mark.filterwarnings("error")


def sgd(params):
    return optim.SGD(params, 0.3)


def network():
    return built(lambda: nn.Linear(64, 10))


def epoch(model, optimizer, rank, number, length=6):
    own = (rank == Y % 2).nonzero()[:, 0]
    for step in range(number * length, (number + 1) * length):
        optimizer.zero_grad()
        cross_entropy(model(X[own[step % 20 :: 20]]), Y[own[step % 20 :: 20]]).backward()
        optimizer.step()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"overlap": True}, {"method": tdo.SONATA}], ids=str)
def test_epochs_that_are_shorter_than_a_round_learn_as_with_one_optimizer(options):
    def rank_main(rank, connect, anew):
        model, backend = network(), connect(PAIR)
        for number in range(12):
            if anew or not number:
                optimizer = tdo.decentralize(model, sgd(model.parameters()), backend, local_steps=8, **options)
                assert optimizer.steps == 0
            epoch(model, optimizer, rank, number)
        assert optimizer.steps == (6 if anew else 72)
        with optimizer.mean_model():
            return cross_entropy(model(X), Y).item()

    found, expected = (threads(2, rank_main, anew)[0] for anew in (True, False))
    assert found < 1.08 * expected and found < 1.1  # from ln 10


def test_the_gradient_correction_is_carried_over():
    def rank_main(rank, connect):
        model, backend, found = network(), connect(PAIR), []
        for number in range(3):
            optimizer = tdo.decentralize(model, Sign(model.parameters()), backend)
            found.append(optimizer.state_dict()["workers"][str(rank)]["correction/u"])
            epoch(model, optimizer, rank, number)
            found.append(optimizer.state_dict()["workers"][str(rank)]["correction/u"])
        return found

    *_, left, taken, _ = threads(2, rank_main)[0]
    assert left.any() and taken.equal(left)


def test_such_a_script_resumes_exactly():
    def rank_main(rank, connect, stop):
        def new_optimizer():
            return tdo.decentralize(model, sgd(model.parameters()), connect(PAIR), local_steps=8)

        model = network()
        for number in range(5):
            epoch(model, optimizer := new_optimizer(), rank, number)
            if number == stop:
                state, model = optimizer.state_dict(), network()
                (optimizer := new_optimizer()).load_state_dict(state)
                assert optimizer.steps == 6
        return model.weight.detach()

    torch.testing.assert_close(threads(2, rank_main, 2), threads(2, rank_main, None), rtol=0, atol=0)


def test_weights_that_were_set_through_data_are_not_pulled_back():
    def rank_main(rank, connect):
        model = network()
        for number in range(3):
            epoch(
                model, tdo.decentralize(model, sgd(model.parameters()), connect(PAIR), local_steps=8), rank, number, 5
            )
        model.weight.data.fill_(7)
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 1e-9), connect(PAIR), local_steps=8)
        epoch(model, optimizer, rank, 0, 1)
        return model.weight.detach()

    torch.testing.assert_close(threads(2, rank_main)[0], torch.full((10, 64), 7.0))


def test_an_optimizer_that_cannot_take_over_says_so():
    def rank_main(rank, connect):
        model = network()
        for number in range(3):
            optimizer = tdo.decentralize(model, sgd(model.parameters()), connect(PAIR), local_steps=8 + number)
            epoch(model, optimizer, rank, number)

    with pytest.warns(UserWarning, match="cannot take over its tracker"):
        threads(2, rank_main)


def test_a_first_optimizer_is_freed_and_a_later_one_is_in_no_copy_of_the_model():
    backend = tdo.InProcessBackend(PAIR)
    stack = tdo.WorkerStack(network(), backend)
    runs = []
    for _ in range(3):
        optimizer = tdo.decentralize(stack, sgd(stack.parameters()), backend, local_steps=8)
        stack(X[:8].view(2, 4, -1)).sum().backward()
        optimizer.step()
        runs.append(weakref.ref(optimizer.driver))
        del optimizer
        gc.collect()
        assert [run() is not None for run in runs] == [False] * (len(runs) - 1) + [len(runs) > 1]
    assert b"stepwise" not in pickle.dumps(stack) + pickle.dumps(copy.deepcopy(stack))
    del stack
    gc.collect()
    assert runs[-1]() is None
