_target_: torchdecopt.presets.accelerated_sonata
needs: [constants]
mu: auto
surrogate: linear
gossip: ${gossip}
