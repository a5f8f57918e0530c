# @package problem.prox
_target_: torchdecopt.prox.GroupLasso
weight: 0.001
dim: null
