_target_: torchdecopt.presets.dpag
needs: [constants]
mu: auto
