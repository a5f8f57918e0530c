"""The frameworks resume from checkpoints that the release of format 2 wrote on two ranks."""

import importlib.util
import shutil

import pytest
import torch
from pinned_frameworks import FRAMEWORKS, SAVED_AT, STEPS, train_all
from ranks import launch

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(importlib.util.find_spec, ("lightning", "transformers", "accelerate"))),
        reason="needs lightning, transformers and accelerate",
    ),
]


def test_each_frameworks_checkpoint_goes_on_as_it_did(pins2, tmp_path):
    """One launch serves all three, since a rank takes seconds to start."""
    folder = shutil.copytree(pins2 / "frameworks", tmp_path / "frameworks")
    results, pins = launch(train_all, folder, False), torch.load(folder / "results.pt", weights_only=True)
    for found, pin in zip(results, pins, strict=True):
        for name in FRAMEWORKS:
            assert found[name]["warnings"] == [] and found[name]["steps"] == STEPS - SAVED_AT, name
            assert found[name]["costs"] == pytest.approx(pin[name]["costs"], rel=1e-12), name
        ours, theirs = ({name: rank[name]["weights"] for name in FRAMEWORKS} for rank in (found, pin))
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-9)
