# Each class has its own worker mix, so shards differ in size.
_target_: torchdecopt.experiment.partitions.dirichlet_unequal
alpha: 0.1
