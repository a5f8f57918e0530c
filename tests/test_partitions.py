import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import ConcatDataset, Subset, TensorDataset

import torchdecopt as tdo
from torchdecopt import partitions


@pytest.mark.parametrize("name", ["iid", "dirichlet", "dirichlet_unequal", "label_shards"])
@given(
    size=st.integers(1, 300),
    classes=st.integers(1, 12),
    share=st.floats(0, 1),
    power=st.floats(-4, 6),
    seed=st.integers(0, 99),
)
def test_partitions_are_sound(name, size, classes, share, power, seed):
    labels = np.random.default_rng(seed).geometric(0.3, size) % classes
    workers = max(1, int(share**2 * size))
    options = {"iid": {}, "label_shards": {"shards_per_worker": min(3, size // workers)}}.get(
        name, {"alpha": 10**power}
    )
    shards = getattr(partitions, name)(labels, workers, seed=seed, **options)
    used = np.concatenate(shards)
    assert len(shards) == workers and min(map(len, shards)) > 0 and len(set(used)) == len(used)
    assert len(used) == size if name == "dirichlet_unequal" else set(map(len, shards)) == {size // workers}
    assert np.array_equal(used, np.concatenate(getattr(partitions, name)(labels, workers, seed=seed, **options)))


@pytest.mark.parametrize("alpha", [0.1, 1, 10, 1e6])
def test_the_class_mix_has_the_dirichlet_variance(alpha):
    labels = np.arange(100_000) % 10
    mixes = np.array(
        [np.bincount(labels[shard], minlength=10) / 500 for shard in partitions.dirichlet(labels, 200, alpha)]
    )
    assert mixes.var() == pytest.approx(0.09 * (1 / (10 * alpha + 1) + 1 / 500), rel=0.25)


def test_label_shards_hold_few_classes():
    labels = np.arange(1000) % 10
    assert max(len(set(labels[shard])) for shard in partitions.label_shards(labels, 10)) == 2


def test_any_labelled_dataset_can_be_sharded():
    data = TensorDataset(torch.arange(60.0), torch.arange(60) % 3)
    forms = [data, Subset(data, range(60)), ConcatDataset([data]), [(x, int(y)) for x, y in data]]
    shards = [[tdo.dirichlet_shard(form, 0.5, rank=r, world_size=3).indices for r in range(3)] for form in forms]
    assert all(found == shards[0] for found in shards) and sorted(np.concatenate(shards[0])) == list(range(60))
    with pytest.raises(ValueError, match="cannot share 60 samples"):
        tdo.dirichlet_shard(data, rank=0, world_size=61)


@pytest.mark.parametrize("split", [partitions.iid, partitions.dirichlet, partitions.label_shards])
def test_the_remainder_is_handed_out_and_moves_no_other_sample(split):
    labels = np.arange(47) % 3
    equal, whole = split(labels, 8), split(labels, 8, remainder=True)
    assert sorted(np.concatenate(whole)) == list(range(47)) and {len(shard) for shard in whole} == {5, 6}
    assert all(set(a) <= set(b) for a, b in zip(equal, whole, strict=True))


def test_a_shard_says_what_equal_sizes_leave_out():
    with pytest.warns(UserWarning, match="leave out 3 of 7 samples; pass remainder=True"):
        partitions.dirichlet_shard(range(7), rank=0, world_size=4, labels=[0] * 7)
