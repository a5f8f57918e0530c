# @package problem.prox
_target_: torchdecopt.prox.L2Ball
radius: 1.0
