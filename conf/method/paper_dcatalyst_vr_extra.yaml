_target_: torchdecopt.presets.dcatalyst_vr_extra
needs: [constants, samples]
mu: auto
lr: null
batch_size: ${batch_size}
importance: true
