_target_: torchdecopt.PMGTLSVRG
needs: [samples]
lr: null
batch_size: ${batch_size}
importance: true
gossip: ${gossip}
