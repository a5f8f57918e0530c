_target_: torchdecopt.experiment.partitions.iid
