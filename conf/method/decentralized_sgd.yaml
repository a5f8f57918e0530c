_target_: torchdecopt.DecentralizedSGD
lr: ${if_null:${inner._target_},0.1}
inner: ${inner}
gossip: ${gossip}
local_steps: ${local_steps}
