_target_: torchdecopt.experiment.partitions.label_shards
shards_per_worker: 2
