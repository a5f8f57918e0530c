"""The partitions, under the ``_target_`` paths that configurations and stored runs use. Here they use every sample."""

from functools import partial

from torchdecopt import partitions
from torchdecopt.partitions import dirichlet_unequal

iid = partial(partitions.iid, remainder=True)
dirichlet = partial(partitions.dirichlet, remainder=True)
label_shards = partial(partitions.label_shards, remainder=True)

__all__ = ["dirichlet", "dirichlet_unequal", "iid", "label_shards"]
