_target_: torchdecopt.AccVRDIGing
needs: [samples]
lr: null
mu: auto
gossip: ${gossip}
batch_size: ${batch_size}
importance: true
