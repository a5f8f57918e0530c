_target_: torchdecopt.SONATA
lam: null
surrogate: linear
relaxation: 1.0
gossip: ${gossip}
