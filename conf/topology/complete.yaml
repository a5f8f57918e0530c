_target_: torchdecopt.Topology.complete
weights: metropolis
