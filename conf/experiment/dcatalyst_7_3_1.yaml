# @package _global_
# DCatalyst paper, section 7.3.1: PMGT-LSVRG alone and accelerated.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: logistic

dataset:
  limit: ${by_size:${size},600,6000}
problem:
  l2: 1e-4
  l1: 1e-7
  positive: [0, 1, 2, 3, 4]
eval:
  every: 100
stop:
  exchanges: ${by_size:${size},6000,200000}
report:
  metric: distance
hydra:
  sweeper:
    params:
      method: pmgt_lsvrg,paper_dcatalyst_pmgt_lsvrg,dcatalyst_pmgt_lsvrg
