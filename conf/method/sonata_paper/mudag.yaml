_target_: torchdecopt.presets.mudag
needs: [constants]
mu: auto
