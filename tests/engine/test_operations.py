"""The tensor operations of a step: few however many tensors there are, and none that CUDA handles badly."""

import pytest
import torch
from bowls import mostly_slow
from ranks import threads
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchdecopt as tdo
from torchdecopt.engine.stepwise import rescaling

pytestmark = pytest.mark.usefixtures("without_kernels")
MODES = {"default": {}, "overlap": {"overlap": True}, "rare": {"local_steps": 20}}
KINDS = {
    "float32": {"dtype": torch.float32},
    "bf16": {"dtype": torch.bfloat16},
    "channels_last": {"memory_format": torch.channels_last},
}


class Operations(TorchDispatchMode):
    """Counts all operations of this thread, views too, and notes those that are slow or wrong on CUDA."""

    def __init__(self):
        super().__init__()
        self.count, self.faults = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count, name = self.count + 1, str(function)
        if "median" in name:  # it has no deterministic kernel
            self.faults.add(name)
        if name.startswith("aten._foreach"):
            lists = [a for a in args if isinstance(a, list) and a and torch.is_tensor(a[0])]
            kinds = {(*(t.dtype for t in same), len({t.stride() for t in same})) for same in zip(*lists, strict=True)}
            if len(kinds) > 1:  # one odd tensor would take all the others off the fast path
                self.faults.add(f"{name} on {kinds}")
        return function(*args, **kwargs or {})


def counted(rank, connect, build, options, steps):
    model = build()
    own = torch.optim.AdamW(model.parameters(), fused=True)  # with foreach, torch reads each tensor's step count twice
    optimizer, seen = tdo.decentralize(model, own, connect(tdo.Topology.one_peer(2)), **options), []
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    for _ in range(steps):
        with Operations() as operations:
            optimizer.step()
        seen.append(operations)
    optimizer.state_dict()
    return seen


@pytest.mark.parametrize("mode", mostly_slow(MODES, "default"))
@pytest.mark.parametrize("kind", mostly_slow(KINDS, "bf16"))
def test_a_step_on_400_tensors_makes_at_most_1000_operations(mode, kind):
    def build():
        return nn.Sequential(*(nn.Conv2d(4, 4, 2) for _ in range(200))).to(**KINDS[kind])

    # The first step allocates the optimizer's state, and makes the views that later ones reuse.
    later = threads(2, counted, build, MODES[mode], 2 * MODES[mode].get("local_steps", 3))[0][1:]
    assert max(step.count for step in later) <= 1000 and not any(step.faults for step in later)


@pytest.mark.parametrize("mode", [{}, {"local_steps": 2, "method": tdo.SPDO}])
def test_mixed_dtypes_are_copied_apart_and_no_median_is_taken(mode):
    def build():
        model = nn.Sequential(nn.Linear(4, 4).bfloat16(), nn.BatchNorm1d(4), nn.Linear(4, 4).half())
        model.register_buffer("table", torch.ones(4, dtype=torch.bfloat16))
        return model

    assert not any(step.faults for step in threads(2, counted, build, mode, 4)[0])


def test_the_median_by_sorting_is_torchs():
    rows = torch.randn(6, 8, generator=torch.Generator().manual_seed(0))
    rows[1, :3], rows[2], rows[3, 1:], rows[4, 0] = torch.nan, torch.nan, torch.nan, torch.inf
    torch.testing.assert_close(rescaling._median(rows)[:, 0], rows.nanmedian(1).values, equal_nan=True)
