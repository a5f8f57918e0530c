# Shards that differ in size by one sample at most, each with its own class mix.
_target_: torchdecopt.experiment.partitions.dirichlet
alpha: 0.1
