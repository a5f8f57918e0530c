_target_: torchdecopt.GradientTracking
lr: null
inner: ${inner}
gossip: ${gossip}
local_steps: ${local_steps}
