_target_: torchdecopt.presets.inexact_accelerated_sonata
needs: [constants]
mu: auto
inner: ${inner}
gossip: ${gossip}
