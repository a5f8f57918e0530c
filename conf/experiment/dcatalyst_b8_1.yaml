# @package _global_
# DCatalyst paper, section B.8.1: L2 logistic regression, with one weakly regularised worker.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: logistic

dataset:
  limit: ${by_size:${size},6000,null}
problem:
  l2: 0.05
  last_worker_scale: 0.1
  positive: [0, 1, 2, 3, 4]
stop:
  distance: 1e-8
  exchanges: 10000
hydra:
  sweeper:
    params:
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/mudag,opapc,dcatalyst_sonata,mudag
