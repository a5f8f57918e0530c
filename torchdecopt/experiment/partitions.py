"""The partitions, under the ``_target_`` paths that configurations and stored runs use."""

from torchdecopt.partitions import dirichlet, dirichlet_unequal, iid, label_shards

__all__ = ["dirichlet", "dirichlet_unequal", "iid", "label_shards"]
