"""The modulo code and the low-rank factors, against the differences that they estimate."""

import pytest
import torch
from torch import nn

import torchdecopt as tdo
from torchdecopt import Topology
from torchdecopt.flat import Flat
from torchdecopt.network.compression import packing
from torchdecopt.network.compression.low_rank import Matrices
from torchdecopt.network.compression.modulo import OCTAVE, ModuloCode, Residues
from torchdecopt.network.compression.pair_memory import PairMemory


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def estimated(a, b, bits, octave, number=0):
    """What each of two workers makes of ``peer − own``, through the bytes, with cells of ``2 ** octave``."""
    x, code = torch.stack([a, b]).view(2, -1, 64), ModuloCode(bits, a.dtype, 1)
    levels = torch.full(x.shape[:2], (127 + octave) * OCTAVE, dtype=torch.int16)
    message = packing.joined(code.pack(Residues(*code.round(x, levels, number), x.new_zeros(2, 1))))
    assert message.shape == (2, code.size(len(a)))
    own, peer = (code.unpack(packing.Fields(rows), len(a)) for rows in (message, message.flip(0)))
    found = code.decode(own, peer, levels, a.new_tensor([1, -1]).view(2, 1, 1), number, out := torch.empty_like(x))
    return out.flatten(1), found


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("bits", [3, 4, 5])
def test_a_difference_within_reach_is_read_to_one_cell_without_bias_and_alike_on_both_sides(bits, dtype):
    a, cell = 3 * normal(640, dtype=dtype), 2.0**-10
    b = a + torch.linspace(-1, 1, 64, dtype=dtype).repeat(10) * (2 ** (bits - 1) - 1.01) * cell
    results = [estimated(a, b, bits, -10, number) for number in range(200)]
    assert all(not found.skipped.any() and out[0].equal(-out[1]) for out, found in results)
    errors = torch.stack([out[0] for out, _ in results]) - (b - a)
    assert errors.abs().max() < 1.01 * cell and errors.mean(0).abs().max() < 0.03 * cell


@pytest.mark.parametrize("bits", [3, 4, 5])
@pytest.mark.parametrize("outliers", [[1], [1, -1], [5, 3, -40], [1000]])
def test_a_difference_out_of_reach_skips_its_block_alone(bits, outliers):
    a = normal(128)
    b = a + 2.0**-10
    b[: len(outliers)] += torch.tensor(outliers) * 2.0 ** (bits - 10)
    results = [estimated(a, b, bits, -10, number) for number in range(100)]
    assert all(found.skipped[0].equal(found.skipped[1]) and out[0].equal(-out[1]) for out, found in results)
    skipped = torch.stack([found.skipped[0] for _, found in results]).sum(0)
    assert skipped[0] >= 85 and skipped[1] == 0
    assert all(not out[0, :64].any() for out, found in results if found.skipped[0, 0])


def test_a_cell_far_below_the_values_own_rounding_still_shows_that_they_differ():
    a = normal(640, dtype=torch.float32)
    assert estimated(a, a * 1.001, 3, -60)[1].skipped.float().mean() > 0.8
    out, found = estimated(a, a.clone(), 3, -60)
    assert found.alike.all() and not found.skipped.any() and not out.any()


@pytest.mark.parametrize("shape", [(24, 40), (200, 16), (16, 5, 3, 3)])
def test_the_factors_find_a_difference_of_low_rank_and_leave_its_empty_rows_and_columns(shape):
    size = torch.Size(shape).numel()
    (group,) = Matrices.among([shape, shape], flat := Flat([size, size], 64))
    matrices = normal(2, shape[0], 2) @ normal(2, 2, size // shape[0], seed=1)
    matrices[:, 3], matrices[:, :, 5] = 0, 0
    difference = flat.pad(matrices.view(1, -1))
    bases, out = group.bases(3, difference), torch.zeros_like(difference)
    for exchange in range(3):
        bases = group.expand(group.project(difference, bases), bases, torch.ones(1, 1, 1), out)
        assert out.any() == (exchange > 0) and not out[difference == 0].any()
    torch.testing.assert_close(out, difference, rtol=0, atol=0.01)


def test_windows_in_turn_hold_every_block_equally_often_and_wrap_round():
    memory = PairMemory([(7 * 64,), (32, 22)], torch.zeros(1, 0), 0)
    assert memory.blocks == (7, 11) and memory.window((2, 3), (7, 11)) is None
    windows = [memory.window((3 * turn, 5 * turn), (3, 5)) for turn in range(77)]
    assert all(len(window.unique()) == 8 for window in windows)
    assert torch.cat(windows).bincount().tolist() == [33] * 7 + [35] * 11


def test_the_loose_blocks_are_those_that_no_matrix_fills():
    memory = PairMemory([(70,), (32, 8), (33, 8), (5,)], torch.zeros(1, 0), 0)
    assert memory.counts == [2, 4, 5, 1] and memory.tables.loose.tolist() == [0, 1, 10, 11]


def gossiping(tensors, graph, **options):
    """Workers that start from the rows of the ``tensors``, and a function that takes steps without a gradient."""
    params = [nn.Parameter(tensor.clone()) for tensor in tensors]
    options = options if "bits" in options else {"codec": tdo.Modulo(), **options}
    optimizer = tdo.DecentralizedSGD(params, tdo.InProcessBackend(graph), lr=1.0, sync=False, **options)

    def gossip(steps):
        for _ in range(steps):
            for p in params:
                p.grad = torch.zeros_like(p)
            optimizer.step()
        return [p.detach() for p in params]

    return params, gossip


GRAPHS = {"two": Topology.one_peer(2), "five": Topology.one_peer(5), "ring": Topology.ring(4), "star": Topology.star(3)}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bits": 1.5}, {"overlap": 2}], ids=str)
@pytest.mark.parametrize("name", GRAPHS)
def test_workers_reach_their_mean_whatever_the_scales_and_agreed_values_never_move(name, options):
    scales, graph = [1e-12, 1.0, 1e9], GRAPHS[name]
    start = [scale * (1 + normal(graph.n, 32, 64, seed=k) / 100) for k, scale in enumerate(scales)]
    start[1][0, 7, 7] = 3 if "bits" in options else 1e4  # factors spread their rounding over the whole matrix
    start[1][:, 9], start[1][:, :, 11] = 0, 0.3
    start += [torch.zeros(graph.n, 70, dtype=torch.float64), normal(graph.n, 1)]
    found = gossiping(start, graph, **options)[1](300)
    for before, after, scale in zip(start, found, [*scales, 0, 1], strict=True):
        torch.testing.assert_close(after.mean(0), before.mean(0), rtol=0, atol=1e-10 * scale)
        assert (after - after.mean(0)).abs().max() <= 1e-3 * scale
    assert found[1][:, 9].equal(start[1][:, 9]) and (found[1][:, :, 11] - 0.3).abs().max() <= 1e-12 * (
        "bits" in options
    )


@pytest.mark.slow
def test_a_long_agreement_is_followed_by_a_quick_recovery_from_a_large_jump():
    (p,), gossip = gossiping([normal(4, 300, dtype=torch.float32)], Topology.one_peer(4))
    (settled,) = gossip(600)
    assert (settled - settled.mean(0)).abs().max() < 1e-6
    p.data[0] += 50 * normal(300, seed=1, dtype=torch.float32)
    mean = p.detach().mean(0)
    torch.testing.assert_close(gossip(60)[0], mean.expand(4, -1), rtol=0, atol=0.5)


@pytest.mark.parametrize("precision", ["autocast", "medium"])
def test_the_users_reduced_precision_does_not_reach_the_code(precision):
    start = [1 + normal(4, 64, 128, dtype=torch.float32) / 1e4]
    torch.set_float32_matmul_precision("medium" if precision == "medium" else "highest")
    try:
        with torch.autocast("cpu", enabled=precision == "autocast"):
            (found,) = gossiping(start, Topology.one_peer(4), bits=1.0)[1](60)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (found - start[0].mean(0)).abs().max() < 2e-5


@pytest.mark.parametrize("graph", [Topology.ring(5), Topology.star(4), Topology.complete(6)], ids=repr)
def test_a_graph_in_pairs_has_each_of_its_edges_once(graph):
    pairs = graph.in_pairs
    uses = sum((pairs.matrix(k) > 0).int() for k in range(pairs.period)).fill_diagonal_(0)
    assert pairs.pairwise and uses.equal((graph.matrix() > 0).int().fill_diagonal_(0))
