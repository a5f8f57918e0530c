# `path` is one file to partition, or one per worker: a list, a folder, or a name with %d.
_target_: torchdecopt.experiment.data.files.libsvm
path: ???
encoding: null
test_path: null
test_fraction: 0.0
limit: null
standardize: false
