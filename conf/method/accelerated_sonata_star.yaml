_target_: torchdecopt.presets.accelerated_sonata_star
needs: [constants]
mu: auto
inner: ${inner}
