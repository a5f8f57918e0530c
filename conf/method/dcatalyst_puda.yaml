_target_: torchdecopt.DCatalyst
delta: null
mu: auto
inner_rounds: null
max_momentum: null
base:
  _target_: torchdecopt.PUDA
  lr: null
  variant: prox_ed
