# @package problem.prox
_target_: torchdecopt.prox.ElasticNet
l1: 0.001
l2: 0.01
