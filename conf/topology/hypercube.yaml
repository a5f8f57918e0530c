_target_: torchdecopt.Topology.hypercube
weights: metropolis
