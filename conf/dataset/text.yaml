# @package _global_
# Next-byte prediction, for model=transformer.
# `path` is one file to partition, or one per worker: a list, a folder, or a name with %d.
dataset:
  _target_: torchdecopt.experiment.data.files.text
  path: ???
  context: 32
  encoding: null
  test_path: null
  test_fraction: 0.0
  limit: null
problem:
  l2: 0.0
