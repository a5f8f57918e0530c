_target_: torchdecopt.experiment.graphs.lattice
rows: null
periodic: false
weights: metropolis
