_target_: torchdecopt.DCatalyst
delta: null
mu: auto
inner_rounds: null
max_momentum: null
base:
  _target_: torchdecopt.SONATA
  lam: null
  surrogate: linear
  relaxation: 1.0
  gossip: ${gossip}
