_target_: torchdecopt.presets.accelerated_extra
needs: [constants]
mu: auto
lr: null
