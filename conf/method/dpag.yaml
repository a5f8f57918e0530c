_target_: torchdecopt.DPAG
lr: null
mu: auto
gossip: ${gossip}
