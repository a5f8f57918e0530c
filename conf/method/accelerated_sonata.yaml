_target_: torchdecopt.presets.accelerated_sonata
needs: [constants]
mu: auto
inner: ${inner}
gossip: ${gossip}
