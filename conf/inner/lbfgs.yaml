# `steps` alone is a fixed count. A rule from inner/stop= makes it a cap.
defaults:
  - stop: null
  - _self_

_target_: torchdecopt.LBFGS
memory: 10
steps: null
