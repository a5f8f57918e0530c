# @package problem.prox
_target_: torchdecopt.prox.Box
lower: -1.0
upper: 1.0
