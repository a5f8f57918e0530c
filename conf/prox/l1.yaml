# @package problem.prox
_target_: torchdecopt.prox.L1
weight: 0.001
