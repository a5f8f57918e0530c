# Each round, every worker sends to one other: 1, 2, 4, ... places on.
_target_: torchdecopt.Topology.one_peer_exponential
