# Equal shards, each with its own class mix.
_target_: torchdecopt.experiment.partitions.dirichlet
alpha: 0.1
