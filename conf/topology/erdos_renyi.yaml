_target_: torchdecopt.Topology.erdos_renyi
p: 0.5
seed: ${seed}
weights: metropolis
