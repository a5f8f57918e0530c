_target_: torchdecopt.experiment.graphs.lattice
rows: null
periodic: true
weights: metropolis
