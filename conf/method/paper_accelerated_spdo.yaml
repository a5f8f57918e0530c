_target_: torchdecopt.presets.accelerated_spdo
needs: [constants]
mu: auto
inner: ${inner}
gossip: ${gossip}
