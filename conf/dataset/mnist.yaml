_target_: torchdecopt.experiment.data.builtin.images
name: MNIST
root: ~/.cache/torchdecopt
download: true
limit: null
standardize: false
