_target_: torchdecopt.OPAPC
lr: null
mu: auto
gossip: ${gossip}
