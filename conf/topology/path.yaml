_target_: torchdecopt.Topology.path
weights: metropolis
