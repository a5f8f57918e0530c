_target_: torchdecopt.PushSumSONATA
lam: null
surrogate: full
relaxation: 1.0
inner: ${inner}
gossip: ${gossip}
