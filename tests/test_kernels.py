"""The compiled CPU kernels, against the torch operations that they stand in for."""

import math
import pickle
import platform
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from bowls import mostly_slow
from torch import nn

import torchdecopt as tdo
from torchdecopt.engine.params import edits
from torchdecopt.engine.stepwise import factored_moments
from torchdecopt.flat import Flat
from torchdecopt.kernels import library, ops
from torchdecopt.network.compression import low_rank, packing, pair_memory
from torchdecopt.network.compression.codec import BlockCode, Codes
from torchdecopt.network.compression.modulo import ModuloCode, Residues
from torchdecopt.network.compression.moment_code import LogCode

RUNNABLE = {"AVX2": ["AVX2"], "AVX512": ["AVX2", "AVX512"]}.get(torch.backends.cpu.get_cpu_capability(), [])
pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64") or not RUNNABLE or not shutil.which("cc"),
    reason="the kernels need Linux, AVX2 and a C compiler",
)


@contextmanager
def loading(capability, switch="1"):
    with (
        mock.patch("torch.backends.cpu.get_cpu_capability", lambda: capability),
        mock.patch.dict("os.environ", TORCHDECOPT_KERNELS=switch),
    ):
        library.load.cache_clear()
        try:
            yield
        finally:
            library.load.cache_clear()


@pytest.fixture(params=RUNNABLE)
def both_ways(request):
    """Calls a function with the kernels, of which it must use those ``named``, and then without."""

    def run(function, named):
        with loading(request.param), mock.patch.object(ops, "call", wraps=library.call) as call:
            found = function()
        assert set(named.split()) <= {own.args[0] for own in call.call_args_list}, "install the package again"
        with loading(request.param, "0"):
            return found, function()

    return run


def assert_equal(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def awkward(rows, blocks, seed=0):
    """Blocks of every magnitude, subnormal ones too, of which some are zero, sparse, or far apart within."""
    x = normal(rows, blocks, 64, seed=seed) * torch.logspace(-44, 36, blocks)[:, None]
    x[:, 1::7] = 0
    x[:, 2::7, ::2] = 0
    x[:, 3::7] *= torch.logspace(-20, 0, 64)
    return x


@pytest.mark.parametrize("bits", range(1, 8))
@pytest.mark.parametrize("n", [0, 8, 64 * 37])
def test_packing(both_ways, bits, n):
    codes = torch.randint(2**bits, (3, n), dtype=torch.uint8)

    def there_and_back():
        data = packing.pack(codes, bits)
        return data, packing.unpack(torch.cat([data, data + 1], 1)[:, : data.shape[1]], bits)

    found, expected = both_ways(there_and_back, "pack unpack")
    assert_equal(found, expected)
    assert_equal(found[1], codes)


@pytest.mark.parametrize("bits", [3, 4, 5])
def test_the_modulo_code(both_ways, bits):
    x, code = awkward(3, 333), ModuloCode(bits, torch.float32, 333)
    y = x * (1 + normal(3, 333, 64, seed=1) * torch.tensor([1e-3, 1e-1, 0]).view(3, 1, 1))
    spread = (y - x).std(2) * (2 * normal(3, 333, seed=2)).exp2()
    levels = (spread.view(torch.int32) >> 19).clamp(max=3600).short() * normal(3, 333, seed=3).sign().short()

    def exchange():
        own, peer = (Residues(*code.round(a, levels, 5), a[..., 0]) for a in (x, y))
        sent, first = peer.numbers.clone(), code.first_levels(own, peer, torch.arange(1.0, 334))
        found = code.decode(own, peer, levels, torch.tensor([0.5, -0.25, 0]).view(3, 1, 1), 5, out := x.clone())
        return sent, peer.checksums, first, found, out

    found, expected = both_ways(exchange, "round_modulo decode_modulo first_levels")
    assert_equal(found, expected)
    assert 0.05 < found[3].skipped[0].float().mean() < 0.9


@pytest.mark.parametrize("bits", range(3, 9))
@pytest.mark.parametrize("known", [0, 70, 150])
def test_quantize(both_ways, bits, known):
    x, code = awkward(4, 150).flatten(1), BlockCode(bits, torch.float32)
    reference = awkward(4, 150, seed=1).flatten(1)[:, : 64 * known]

    def exchange():
        codes = code.round(x, reference if known else None)
        difference, total = torch.empty(2, x.shape[1]), x[:2, : 64 * max(known, 1)].clone()
        code.decode_pair(
            Codes(codes.numbers.clone(), codes.steps * torch.tensor([0.5])), difference, total, known != 70
        )
        return codes, difference, total

    assert_equal(*both_ways(exchange, "round_quantized decode_quantized_pair"))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_value_that_is_not_finite_shows_in_its_step_and_its_sum(both_ways, bad):
    x = normal(1, 3, 64)
    x[0, 1, 17] = bad

    def finite():
        steps = BlockCode(3, torch.float32).round(x.flatten(1)).steps[..., 0]
        sums = pair_memory.PairMemory([(64,)] * 3, x[:, :0, 0], 0).signed_sums(x)
        return [own.isfinite().tolist() for own in (steps, sums)]

    assert both_ways(finite, "round_quantized signed_sums") == ([[[True, False, True]]] * 2,) * 2


def test_signed_sums(both_ways):
    memory = pair_memory.PairMemory([(5,), (40, 33), (64,)], torch.empty(3, 0), 0)
    x = normal(3, len(memory.owners), 64)
    torch.testing.assert_close(*both_ways(lambda: memory.signed_sums(x), "signed_sums"), rtol=0, atol=1e-4)


def test_second_moments(both_ways):
    sent, own = (awkward(3, 200, seed=seed).abs() for seed in (0, 1))
    sent[:, 4], sent[:, 5, 3], own[:, 6], own[:, 100:120] = math.nan, math.inf, math.nan, sent[:, 100:120]

    def exchange():
        message, moved = packing.joined(LogCode().encode(sent.flatten(1))), own.flatten(1).clone()
        LogCode().move_towards(message, moved, torch.tensor([0.5, 0.25, 0]).view(3, 1, 1))
        return message, moved, LogCode().estimate(message, own.flatten(1))

    assert_equal(*both_ways(exchange, "round_moments move_moments"))


@pytest.mark.parametrize("shape", [(4, 64), (67, 5), (37, 37), (33, 1001), (530, 131), (64, 1024)])
@pytest.mark.parametrize("rank", [1, 3, 16])
def test_low_rank_factors(both_ways, shape, rank):
    flat = Flat([7, math.prod(shape), math.prod(shape)], 64)
    group, signs = low_rank.Matrices(shape, [1, 2], flat), torch.tensor([1.0, -1, 1]).view(3, 1, 1)
    x = normal(3, flat.width)
    x[2] = 0  # these peers agree
    x[0, flat.starts[1] : flat.starts[1] + shape[1]] = 0  # and these on one row
    bases = group.bases(rank, x)
    for _ in range(3):  # from bases that are not known yet, to full ones

        def exchange(x=x, bases=bases):
            factors, out = group.project(x, bases), torch.full_like(x, 7)
            return factors, out, group.expand(factors, bases, signs, out)

        found, expected = both_ways(exchange, "project expand")
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)
        assert not found[1][0, flat.starts[1] : flat.starts[1] + shape[1]].any()
        bases, x = expected[2], x * normal(3, flat.width, seed=1)


@pytest.mark.parametrize("shape", [(4, 64), (67, 5), (33, 1001)])
def test_factored_moments(both_ways, shape):
    def exchange():
        moments = normal(3, *shape).square()
        moments[1], moments[2, 1], moments[2, :, 2] = 0, 0, 0
        inner = SimpleNamespace(state=SimpleNamespace(second_moments=lambda *place: [(place[2], moments, None)]))
        piece = SimpleNamespace(shape=shape, of=lambda tensor, stacked: tensor)
        factored = factored_moments.FactoredMoments(
            inner, [factored_moments.MatrixMoment(0, "v", piece, shape)], moments
        )
        rows = factored.read()
        factored.write(rows.roll(1, 0))
        return rows, moments

    torch.testing.assert_close(*both_ways(exchange, "matrix_means give_means"), rtol=1e-5, atol=0)


def test_checksums_find_the_same_edits(both_ways):
    x = normal(2, 64 * 9 + 5)
    edited = x.clone()
    edited[0, 70], edited[1, -1], edited[1, :2] = 0, 0, x[1, :2].flip(0)

    def find():
        detector = edits.EditDetector(x, exact=False)
        assert detector.changed(x.clone()) is None and detector.changed(x.T.contiguous().T) is None
        return detector.changed(edited)

    found, expected = both_ways(find, "weighted_sums same_bytes")
    assert found.equal(expected) and found.sum(1).tolist() == [64, 65]


def test_a_block_has_the_same_checksum_wherever_it_lies():
    x, weights = normal(1, 11, 64), normal(64, seed=1)
    with loading("AVX2"):
        together = ops.weighted_sums(x, weights)
        assert_equal(together, torch.cat([ops.weighted_sums(block, weights) for block in x.split(1, 1)], 1))
    torch.testing.assert_close(together, x @ weights)


@pytest.mark.parametrize("count", [0, 3, 8, 77])
@pytest.mark.parametrize("start", [0, 1, 7])
def test_a_copy_past_the_cache_may_start_and_end_anywhere(start, count):
    memory, source = torch.zeros(100), normal(count)
    with loading("AVX2"):
        ops.store(memory[start : start + count], source)
    assert_equal(memory, nn.functional.pad(source, (start, 100 - start - count)))


def test_checksums_that_were_pickled_elsewhere_show_no_false_edit():
    x = normal(2, 64 * 9)
    with loading("AVX2"):
        pickled = pickle.dumps(edits.EditDetector(x, exact=False))
    with loading("AVX2", "0"):
        detector = pickle.loads(pickled)
        assert detector.changed(x) is None
        detector.record(x)
        assert detector.changed(x) is None and detector.changed(x + 1).all()


class Tagged(torch.Tensor):
    pass


@pytest.mark.parametrize("options", [{}, {"overlap": True}, {"bits": 1}, {"codec": tdo.Quantize(np.int64(4))}])
def test_a_subclass_of_tensor_steps_as_a_tensor_does(options):
    def train(kind):
        backend = tdo.InProcessBackend(tdo.Topology.one_peer(2))
        model = nn.ParameterList([nn.Parameter(normal(2, 64, 64).as_subclass(kind))])
        optimizer = tdo.decentralize(model, torch.optim.AdamW(model.parameters(), 0.1), backend, **options)
        for step in range(6):
            model[0].grad = normal(2, 64, 64, seed=step).as_subclass(kind)
            optimizer.step()
        return model[0].tolist()

    with ThreadPoolExecutor(1) as thread:  # whose scratch memory takes on the class
        assert thread.submit(train, Tagged).result() == train(torch.Tensor)


def test_a_tensor_that_wraps_others_is_never_read_as_memory():
    class Wrapper(torch.Tensor):
        __torch_function__ = torch._C._disabled_torch_function_impl

        @classmethod
        def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
            return function(*(weights if isinstance(a, cls) else a for a in args), **kwargs or {})

    x, weights = torch.ones(1, 2, 64), torch.arange(64.0)
    wrapper = torch.Tensor._make_wrapper_subclass(Wrapper, weights.shape)
    assert not library.accepts(wrapper)
    with loading("AVX2"):
        assert ops.weighted_sums(x, wrapper).tolist() == [[2016, 2016]]


RUNS = {
    "default": ({}, "adapt_all add_and_average"),
    "overlap": ({"overlap": True}, "move_unedited lerp_and_record store"),
    "late": ({"overlap": 3}, "move_unedited"),
    "budget": ({"bits": 1.5}, "adapt_window take_blocks put_blocks"),
    "small budget": ({"bits": 0.3, "overlap": True}, "adapt_window"),
    "rare": ({"local_steps": 3}, "round_quantized decode_quantized_pair"),
    "tracked": ({"local_steps": 8}, "before_tracked_step decode_quantized_pair"),
    "two streams": ({"local_steps": 8, "overlap": True, "codec": tdo.Modulo()}, "decode_modulo move_unedited"),
}


@pytest.mark.parametrize("run", mostly_slow(RUNS, "small budget"))
@pytest.mark.parametrize("workers", [4, 5])
def test_a_run_is_the_same_to_the_bit_but_for_the_order_of_sums(both_ways, monkeypatch, run, workers):
    for module in (pair_memory, low_rank, factored_moments):
        monkeypatch.setattr(module, "library", SimpleNamespace(accepts=lambda *tensors: False))
    inputs = normal(workers, 32, 40)
    targets = inputs[..., :3] * torch.linspace(0.8, 1.2, workers).view(-1, 1, 1)

    def train():
        torch.manual_seed(0)
        backend = tdo.InProcessBackend(tdo.Topology.one_peer(workers))
        stack = tdo.WorkerStack(nn.Sequential(nn.Linear(40, 150), nn.Tanh(), nn.Linear(150, 3)), backend)
        optimizer = tdo.decentralize(stack, torch.optim.AdamW(stack.parameters(), 0.01), backend, **RUNS[run][0])
        (weight, bias, *_), losses = stack.parameters(), []
        for step in range(40):
            optimizer.zero_grad()
            bias.requires_grad_(not 21 <= step < 27)
            if step % 9 == 7:
                weight.data[0, 3] = 0
            (loss := (stack(inputs) - targets).square().mean()).backward()
            optimizer.step()
            losses.append(loss.item())
        assert losses[-1] < 0.3 * losses[0]
        return losses, list(stack.parameters())

    assert_equal(*both_ways(train, RUNS[run][1]))


def test_a_kernel_is_never_given_memory_of_another_size_or_kind():
    for weights in (torch.ones(63), torch.ones(64).double(), torch.ones(64, device="meta")):
        with pytest.raises(AssertionError, match="a kernel needs 64 contiguous"):
            ops.weighted_sums(torch.ones(1, 2, 64), weights)


@pytest.mark.parametrize(("spoilt", "cause"), [("rows.c", "other sources"), ("avx2.kernels.so", "cannot be loaded")])
def test_a_stale_or_broken_library_is_left_alone_with_a_warning(tmp_path, monkeypatch, spoilt, cause):
    monkeypatch.setattr(library, "_FOLDER", folder := shutil.copytree(library._FOLDER, tmp_path / "kernels"))
    (folder / spoilt).write_text("something else")
    with loading("AVX2"), pytest.warns(UserWarning, match=f"{cause}.*install the package again"):
        assert not library.accepts(torch.ones(1))


def test_another_processor_goes_without_and_a_wrong_switch_is_named():
    with loading("DEFAULT"):
        assert library.load() is None
    with loading("AVX2", "off"), pytest.raises(ValueError, match="TORCHDECOPT_KERNELS is 'off'; set it to 0"):
        library.load()
