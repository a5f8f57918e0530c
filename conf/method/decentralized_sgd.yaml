_target_: torchdecopt.DecentralizedSGD
lr: null
inner: ${inner}
gossip: ${gossip}
local_steps: ${local_steps}
