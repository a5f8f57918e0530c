_target_: torchdecopt.presets.sonata_star
needs: [constants]
lam: null
inner: ${inner}
