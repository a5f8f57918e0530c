"""Data, partitions, models, the run loop, checkpoints, reports and the Hydra app."""
