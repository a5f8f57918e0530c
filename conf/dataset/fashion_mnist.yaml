_target_: torchdecopt.experiment.data.builtin.images
name: FashionMNIST
root: ~/.cache/torchdecopt
download: true
limit: null
standardize: false
