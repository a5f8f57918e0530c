"""Quantised messages: really packed, and with the mean and the zero sum kept."""

import io
import re

import pytest
import torch
from bowls import mostly_slow, sgd
from cases import CASES
from hypothesis import given, settings
from hypothesis import strategies as st
from ranks import threads

import torchdecopt as tdo
from torchdecopt import Quantize, Topology
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.codec import BlockCode
from torchdecopt.network.compression.moment_code import LogCode

GRAPHS = {
    "pairs": Topology.one_peer(4),
    "odd": Topology.one_peer(5),
    "ring": Topology.ring(5),
    "star": Topology.star(4),
}


def through(code, values):
    """The message for second moments; for other values, what they are decoded to."""
    coded = code.encode(values) if isinstance(code, LogCode) else code.pack(code.round(values.clone()))
    message = packing.joined(coded)
    assert message.dtype == torch.uint8 and message.shape == (len(values), code.size(values.shape[1]))
    if isinstance(code, LogCode):
        return message
    return code.decode(code.unpack(packing.Fields(message), values.shape[1]), torch.empty_like(values))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", range(2, 17))
def test_each_block_is_coded_to_half_a_step_on_its_own_scale(bits, dtype):
    torch.manual_seed(bits)
    blocks = torch.randn(3, 8, 64, dtype=dtype) * torch.logspace(-30, 30, 8, dtype=dtype)[:, None]
    blocks[1, 2], blocks[2, 4, 1:] = 0, 0
    blocks[0, 3, 5] *= 1e6
    code, values = BlockCode(bits, dtype), blocks.flatten(1)
    error = through(code, values).view_as(blocks) - blocks
    largest = blocks.abs().amax(2)
    assert code.size(512) == 512 * bits / 8 + 8 * (2 if dtype == torch.float32 else 8)
    assert not error[1, 2].any() and not error[2, 4, 1:].any()
    assert (error.abs().amax(2) <= largest * (0.6 if bits == 2 else 0.5 / (2 ** (bits - 1) - 1) + 2**-8)).all()


def test_two_bits_come_near_the_least_error_for_a_gaussian():
    code, values = BlockCode(2, torch.float32), torch.randn(2, 64 * 500, generator=torch.Generator().manual_seed(0))
    error = (through(code, values) - values).square().mean()
    assert 0.11 < error < 0.135  # Max's table gives 0.1188


def test_second_moments_are_coded_by_their_logarithm():
    code, moments = LogCode(), torch.rand(4, 128, generator=torch.Generator().manual_seed(0)).mul(8).exp2() * 1e-20
    moments[1, :10], moments[2, :64], moments[3, 64:] = 0, 0, torch.nan
    heard = code.estimate(through(code, moments), torch.ones(4, 128))
    known = moments > 0
    assert (heard / moments)[known].log2().abs().max() < 0.5 * 8 / 14 + 0.1
    assert not heard[moments == 0].any() and (heard[3, 64:] == 1).all()
    torch.testing.assert_close(code.estimate(through(code, moments), moments), moments, rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(GRAPHS)), st.sampled_from([2, 3, 8]), st.booleans(), st.integers(0, 99))
def test_coded_gossip_keeps_the_mean_and_reaches_it_at_every_scale(graph, bits, overlap, seed):
    generator, n = torch.Generator().manual_seed(seed), GRAPHS[graph].n
    scales = (1e-12, 1.0, 1e9)
    params = [(scale * torch.randn(n, 70, generator=generator)).double().requires_grad_() for scale in scales]
    params[1].data[:, :30], params[1].data[0, 40] = 0, 1e4
    means, spreads = [p.detach().mean(0) for p in params], [p.detach().std(0).max() for p in params]
    options = {"codec": Quantize(bits), "overlap": overlap, "sync": False}
    optimizer = tdo.DecentralizedSGD(params, tdo.InProcessBackend(GRAPHS[graph]), 0.0, **options)
    for _ in range(45):
        optimizer.step()
    for p, mean, spread in zip(params, means, spreads, strict=True):
        assert (p.detach().mean(0) - mean).abs().max() < 1e-14 * spread and p.detach().std(0).max() < 0.02 * spread


QUICK = ("accelerated-spdo", "s-dane")


@pytest.mark.parametrize(
    "name", mostly_slow([n for n in CASES if not re.search("paper|accelerated-(sonata|extra)|apm-c", n)], *QUICK)
)
def test_every_method_reaches_its_exact_optimum_and_resumes_bit_for_bit(name, optima):
    case = CASES[name]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology), codec=Quantize())
    for step in range(case.rounds):
        if step in (1, 6):
            torch.save(optimizer.state_dict(), file := io.BytesIO())
            again, resumed = case.build(tdo.InProcessBackend(case.topology), codec=Quantize())
            resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        optimizer.step(problem)
        if 1 <= step < 10:
            resumed.step(again)
            assert again.rows().equal(problem.rows())
            assert not hasattr(optimizer, "correction") or optimizer.correction.sum(0).abs().max() < 1e-14
        if (error := (problem.rows() - optima[False]).abs().max()) < max(1e-6, case.tolerance):
            break
    assert error < max(1e-6, case.tolerance)


def test_a_method_whose_messages_never_agree_refuses_a_codec():
    with pytest.raises(ValueError, match="APMC misses the optimum with a codec"):
        CASES["apm-c"].build(tdo.InProcessBackend(CASES["apm-c"].topology), codec=Quantize())


def traffic(rank, connect, graph, method, options):
    generator = torch.Generator().manual_seed(0)
    backend, handed = connect(GRAPHS[graph]), []
    model = tdo.WorkerStack(torch.nn.Sequential(torch.nn.Linear(100, 128), torch.nn.BatchNorm1d(128)), backend)
    for p in model.parameters():
        p.data.copy_(0.1 * torch.randn(p.shape[backend.stacked :], generator=generator))
    optimizer, transfer = method(model, backend, codec=Quantize(4), **options), backend.transfer
    x = torch.randn(GRAPHS[graph].n, 4, 100, generator=generator)[backend.workers]

    def closure():
        optimizer.zero_grad()
        (model(x) - 1).square().mean((1, 2)).sum().backward()

    def counting(sends, *rest):
        handed.extend(tensor.nbytes for tensor in sends.values() if tensor.nbytes != 16)  # all but the labels
        transfer(sends, *rest)

    for step in range(8):
        if step == 2:
            optimizer.state_dict()
            backend.transfer, before = counting, (optimizer.bytes_sent, optimizer.exchanges)
        optimizer.step(closure)
    optimizer.state_dict()  # waits for a message that is under way
    sent, exchanges = optimizer.bytes_sent - before[0], optimizer.exchanges - before[1]
    return sum(handed), sent, exchanges, model.module[0].weight.detach().reshape(-1, 128, 100)


ADAM = {"inner": tdo.TorchSolver(torch.optim.Adam), "share_moments": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "method", "options", "streams"),
    [
        ("pairs", tdo.DecentralizedSGD, ADAM, 1),
        ("odd", tdo.DecentralizedSGD, {**ADAM, "overlap": True, "rescale": True}, 1),
        ("odd", tdo.SPDO, {**ADAM, "local_steps": 2, "overlap": True}, 2),
        ("ring", tdo.SONATA, {**ADAM, "local_steps": 2}, 4),
        ("star", tdo.SPDO, {"lam": 9.0, "inner": sgd(steps=2), "gossip": tdo.HubAverage()}, 1),
        ("ring", tdo.SONATA, {"lam": 9.0, "inner": sgd(steps=2), "gossip": tdo.ChebyshevGossip(3)}, 2),
    ],
)
def test_bytes_sent_is_what_the_transport_was_handed_and_ranks_match_the_simulation(graph, method, options, streams):
    n = GRAPHS[graph].n
    handed, sent, exchanges, weights = zip(*threads(n, traffic, graph, method, options), strict=True)
    assert sum(handed) / n == pytest.approx(sent[0])
    assert 3 < 8 * sent[0] / exchanges[0] / streams / (101 * 128 + 256) < 5
    expected = traffic(0, tdo.InProcessBackend, graph, method, options)[3]
    # Rounding that differs between the backends can tip a code over, which moves an entry by one small step.
    assert (torch.cat(weights) - expected).abs().median() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["accelerated-spdo", "accelerated-spdo-tree", "s-dane", "local-spdo"])
def test_a_coded_run_resumes_on_other_ranks(name, tmp_path):
    def leg(rank, connect):
        problem, optimizer = CASES[name].build(connect(CASES[name].topology), codec=Quantize(8))
        checkpoints = tdo.Checkpointer(tmp_path, optimizer)
        checkpoints.load()
        for _ in range(5):
            optimizer.step(problem)
        checkpoints.save()
        return problem.rows()

    rows = [threads(size, leg) for size in (2, 5, 3)][-1]
    problem, optimizer = CASES[name].build(tdo.InProcessBackend(CASES[name].topology), codec=Quantize(8))
    for _ in range(15):
        optimizer.step(problem)
    torch.testing.assert_close(torch.cat(rows), problem.rows(), rtol=0, atol=1e-9)


@pytest.mark.parametrize("bits", [1, 17, 2.5, True])
def test_impossible_bits_are_refused(bits):
    with pytest.raises(ValueError, match="bits must be"):
        Quantize(bits)


@pytest.mark.slow
@pytest.mark.parametrize("gossip", [None, tdo.TreeAverage()])
def test_self_tuning_reaches_the_exact_optimum_on_coded_messages(gossip):
    generator = torch.Generator().manual_seed(0)
    weights, targets = torch.rand(2, 9, 640, generator=generator, dtype=torch.float64) + 0.1
    optimum, costs = (weights * targets).sum(0) / weights.sum(0), []
    for codec in (None, Quantize()):
        x = torch.zeros(9, 640, dtype=torch.float64, requires_grad=True)
        optimizer = tdo.AcceleratedSPDO([x], tdo.InProcessBackend(tdo.Topology.ring(9)), gossip=gossip, codec=codec)
        while (x - optimum).abs().max() > 1e-11 and optimizer.rounds < 300:
            optimizer.step(lambda x=x: setattr(x, "grad", weights * (x.detach() - targets)))
        assert (x - optimum).abs().max() <= 1e-11
        costs.append(optimizer.bytes_sent)
    assert costs[1] < costs[0] / 4
