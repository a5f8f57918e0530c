# @package problem.prox
_target_: torchdecopt.prox.NonNegative
