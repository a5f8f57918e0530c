_target_: torchdecopt.Quantize
# null: the fewest that are safe for the gossip in force.
bits: null
