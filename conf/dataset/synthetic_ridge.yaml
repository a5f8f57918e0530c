# Goes with problem=ridge.
_target_: torchdecopt.experiment.data.builtin.synthetic_ridge
samples: 6000
features: 40
lowest: 1.0
highest: 1000.0
noise: 0.1
seed: ${seed}
standardize: false
