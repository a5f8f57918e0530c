# The recipe for neural networks, around inner=adamw or inner=sgd. Best with topology=one_peer.
_target_: torchdecopt.decentralize
needs: [optimizer]
inner: ${inner}
gossip: ${gossip}
local_steps: ${local_steps}
tracker_gain: null
outer_momentum: null
