_target_: torchdecopt.presets.dcatalyst_puda
needs: [constants]
mu: auto
lr: null
variant: prox_ed
