_target_: torchdecopt.presets.dcatalyst_pmgt_lsvrg
needs: [constants, samples]
mu: auto
lr: null
batch_size: ${batch_size}
importance: true
gossip: ${gossip}
