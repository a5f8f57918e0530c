_target_: torchdecopt.Topology.directed_ring
