_target_: torchdecopt.Topology.exponential
weights: null
directed: false
