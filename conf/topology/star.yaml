_target_: torchdecopt.Topology.star
weights: metropolis
