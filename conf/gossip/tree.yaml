# The exact average along a spanning tree: more exchanges a round, and far fewer bytes.
_target_: torchdecopt.TreeAverage
