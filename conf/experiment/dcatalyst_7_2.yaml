# @package _global_
# DCatalyst paper, section 7.2: L1 logistic regression, which is not strongly convex.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: logistic

dataset:
  limit: ${by_size:${size},900,null}
problem:
  l2: 0.0
  l1: 1e-4
  positive: [0, 1, 2, 3, 4]
eval:
  every: 25
stop:
  exchanges: ${by_size:${size},4000,20000}
report:
  metric: objective_gap
  tolerance: 5e-2
hydra:
  sweeper:
    params:
      method: sonata_paper/linear,apm,dcatalyst_sonata_linear
