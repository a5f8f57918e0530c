_target_: torchdecopt.Topology.ring
weights: metropolis
