_target_: torchdecopt.SPDO
lam: null
mu: auto
inner: ${inner}
gossip: ${gossip}
local_steps: ${local_steps}
messages: null
tracker_init: null
