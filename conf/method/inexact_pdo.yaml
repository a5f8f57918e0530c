_target_: torchdecopt.presets.inexact_pdo
needs: [constants]
mu: auto
inner: ${inner}
gossip: ${gossip}
