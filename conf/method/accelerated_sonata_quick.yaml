# accelerated_sonata with a relative inner tolerance in place of the papers' exact solves.
_target_: torchdecopt.presets.accelerated_sonata
needs: [constants]
mu: auto
gossip: ${gossip}
inner:
  _target_: torchdecopt.BarzilaiBorwein
  stop:
    _target_: torchdecopt.RelativeTolerance
    sigma: 0.1
