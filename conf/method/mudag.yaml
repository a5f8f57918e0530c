_target_: torchdecopt.Mudag
lr: null
mu: auto
gossip: ${gossip}
