# A cycle of matchings: each exchange is with one other worker.
_target_: torchdecopt.Topology.one_peer
