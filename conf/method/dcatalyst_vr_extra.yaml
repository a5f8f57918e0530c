_target_: torchdecopt.DCatalyst
delta: null
mu: auto
inner_rounds: null
max_momentum: null
base:
  _target_: torchdecopt.VREXTRA
  needs: [samples]
  lr: null
  batch_size: ${batch_size}
  importance: true
