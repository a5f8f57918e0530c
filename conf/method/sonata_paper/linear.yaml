# Accelerated SONATA-L with one plain step a mix.
_target_: torchdecopt.presets.accelerated_sonata
needs: [constants]
mu: auto
surrogate: linear
gossip:
  _target_: torchdecopt.PlainGossip
