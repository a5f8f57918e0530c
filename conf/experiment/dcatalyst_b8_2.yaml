# @package _global_
# DCatalyst paper, section B.8.2: under-determined least squares with Huber's regulariser.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: huber

dataset:
  limit: 600
problem:
  last_worker_scale: 100
  positive: [0, 1, 2, 3, 4]
stop:
  objective_gap: 1e-8
  exchanges: ${by_size:${size},3000,20000}
hydra:
  sweeper:
    params:
      method: sonata_paper/linear,apm_c,accelerated_extra,dcatalyst_sonata_linear
