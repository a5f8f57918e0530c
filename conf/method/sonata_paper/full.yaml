# Accelerated SONATA-F with one plain step a mix, and a relative inner tolerance in place of exact solves.
_target_: torchdecopt.presets.accelerated_sonata
needs: [constants]
mu: auto
gossip:
  _target_: torchdecopt.PlainGossip
inner:
  _target_: torchdecopt.BarzilaiBorwein
  stop:
    _target_: torchdecopt.RelativeTolerance
    sigma: 0.1
