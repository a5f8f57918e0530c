"""One contract for gloo and for a user's own transport: ranks that fall out of step are told, and mix nothing."""

import re

import pytest
import torch
import torch.distributed as dist
from bowls import sgd
from cases import CASES
from ranks import spawn, threads
from torch import nn

import torchdecopt as tdo

RING = tdo.Topology.ring


@pytest.mark.parametrize("name", ["accelerated-spdo", "push-sum-time-varying", "accelerated-s-dane", "local-spdo"])
def test_a_backend_with_only_transfer_gives_the_in_process_iterates(name):
    def run(rank, connect):
        problem, optimizer = CASES[name].build(connect(CASES[name].topology))
        for _ in range(9):
            optimizer.step(problem)
        return problem.rows()

    torch.testing.assert_close(torch.cat(threads(3, run)), run(0, tdo.InProcessBackend), rtol=0, atol=1e-13)


def a_collective(odd, model, optimizers):
    if odd:
        with optimizers[0].mean_model():
            pass


def another_collective(odd, model, optimizers):
    if odd:
        tdo.Checkpointer("never-made", optimizers[0]).save()
    with optimizers[0].mean_model():
        pass


def a_longer_buffer(odd, model, optimizers):
    if odd:
        model.table = torch.zeros(9)


def a_reshaped_buffer(odd, model, optimizers):
    if odd:
        model.table = torch.zeros(2, 2)


def another_frozen_parameter(odd, model, optimizers):
    (model.weight if odd else model.bias).requires_grad_(False)


def another_dtype(odd, model, optimizers):
    if odd:
        model.double()


def another_order_of_steps(odd, model, optimizers):
    if odd:
        optimizers.reverse()


def an_older_state(odd, model, optimizers):
    if odd:
        optimizers[0].load_state_dict(model.first_state)


FAULTS = {
    a_collective: ("mean_model(), a collective", "round 3 of SPDO", "if rank == 0"),
    another_collective: ("Checkpointer.save()", "mean_model()"),
    a_longer_buffer: ("buffer table now has shape (9,)", 'buffers="local"'),
    a_reshaped_buffer: ("buffer table now has shape (2, 2)",),
    another_frozen_parameter: ("parameters 0 are frozen", "parameters 1 are frozen"),
    another_dtype: ("float64", "float32"),
    another_order_of_steps: ("same order",),
    an_older_state: ("round 1 of SPDO", "round 3 of SPDO"),
}


def falling_out(rank, connect, fault, size):
    """Each rank's weights are its own, and its gradients zero, so any mixing would show."""
    model, twin = nn.Linear(1, 1), nn.Linear(1, 1)
    for module in (model, twin):
        module.register_buffer("table", torch.zeros(4))
    optimizers = [tdo.SPDO(module, connect(RING(size)), inner=sgd(), local_steps=1) for module in (model, twin)]
    model.first_state, odd = optimizers[0].state_dict(), rank == size - 1

    def set_apart():
        for p in (*model.parameters(), *twin.parameters()):
            p.data.fill_(1e6 if odd else 0)

    with pytest.raises(tdo.MismatchError) as caught:
        for step in range(20):
            if step == 2:
                set_apart(), fault(odd, model, optimizers), set_apart()
            for optimizer in optimizers:
                for p in optimizer.param_groups[0]["params"]:
                    p.grad = torch.zeros_like(p)
                optimizer.step()
    assert all((p == (1e6 if odd else 0)).all() for p in (*model.parameters(), *twin.parameters()))
    with pytest.raises(tdo.GossipError, match="out of step"):
        optimizers[0].backend.gather(None)
    return str(caught.value)


@pytest.mark.parametrize("fault", FAULTS)
def test_ranks_on_a_users_backend_say_what_each_was_doing(fault):
    for message in threads(2, falling_out, fault, 2):
        assert all(words in message for words in ("rank 0 was in", "rank 1 was in", *FAULTS[fault])), message


def falling_out_over_gloo(rank):
    groups = [dist.new_group() for _ in FAULTS]  # a group is of no use after a mismatch
    return [
        falling_out(rank, lambda graph, group=group: tdo.DistributedBackend(graph, group, 30), fault, 5)
        for fault, group in zip(FAULTS, groups, strict=True)
    ]


@pytest.mark.slow
def test_all_ranks_over_gloo_hear_what_each_was_doing():
    for messages in spawn(5, falling_out_over_gloo):
        for message, expected in zip(messages, FAULTS.values(), strict=True):
            assert re.search(r"4 (was|were) in", message) and all(words in message for words in expected), message


def retrying(rank, connect, failing, options):
    x, calls = torch.zeros(1, dtype=torch.float64, requires_grad=True), []
    optimizer = tdo.SPDO([x], connect(RING(2)), lam=1.0, inner=tdo.GradientDescent(0.3, 3), **options)

    def closure():
        calls.append(None)
        if rank in failing and len(calls) == 6:  # in the second round's solve
            raise MemoryError
        x.grad = x.detach() - 4 - 2 * rank

    while optimizer.rounds < 5:
        try:
            optimizer.step(closure)
        except MemoryError:
            continue
        except tdo.MismatchError as error:
            return optimizer.rounds, str(error)
    return x.item()


@pytest.mark.parametrize(("failing", "options"), [((1,), {"messages": 1}), ((0, 1), {})])
def test_a_retry_works_if_nothing_was_sent_or_all_ranks_retry(failing, options):
    assert threads(2, retrying, failing, options) == threads(2, retrying, (), options)


def test_a_retry_is_refused_at_once_if_the_others_have_had_a_message():
    for rounds, message in threads(2, retrying, (1,), {}):
        assert rounds == 1 and "again, after MemoryError" in message


@pytest.mark.parametrize("given", ["module", "named parameters", "buffers"])
def test_parameters_registered_in_another_order_are_refused(given):
    def build(rank, connect):
        names, model = "ab"[:: 1 - 2 * rank], nn.ModuleDict()
        for name in "ab" if given == "buffers" else names:
            model[name] = nn.Linear(2, 2)
        for name in names if given == "buffers" else "":
            model.register_buffer(2 * name, torch.zeros(2))
        with pytest.raises(tdo.MismatchError, match=r"different orders: number 0 is a\S+ on rank 0 and b\S+ on rank 1"):
            tdo.SPDO(model.named_parameters() if given == "named parameters" else model, connect(RING(2)))
        return True

    assert all(threads(2, build))


def evaluating_alone(rank):
    optimizer = tdo.SPDO(nn.Linear(1, 1), tdo.DistributedBackend(RING(2)))
    optimizer.backend.timeout = 1
    if rank == 0:
        with pytest.raises(tdo.GossipError) as caught, optimizer.mean_model():
            pass
        return str(caught.value)


@pytest.mark.slow
def test_a_collective_that_nobody_answers_is_named():
    message = spawn(2, evaluating_alone)[0]
    assert "mean_model(), a collective that every rank must call" in message and "loaders" not in message
