_target_: torchdecopt.presets.spdo
needs: [constants]
mu: auto
inner: ${inner}
gossip: ${gossip}
