# As in the SPDO paper's experiments: always ten corrected steps a round.
_target_: torchdecopt.GradientTracking
gossip:
  _target_: torchdecopt.PlainGossip
  steps: ${gossip.steps}
inner:
  _target_: torchdecopt.GradientDescent
  lr: ${inner.lr}
  steps: ${first_of:${inner.steps},10}
