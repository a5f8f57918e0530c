# @package _global_
# DCatalyst paper, section 7.1: logistic regression with the elastic net, and exchanges against beta / mu.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: logistic

problem:
  l2: 0.5
  l1: 0.01
  positive: [0, 1, 2, 3, 4]
diagnose: true
eval:
  every: 1
stop:
  distance: 1e-10
  exchanges: 5000
report:
  against: beta_over_mu
  tolerance: 1e-8
hydra:
  sweeper:
    params:
      dataset.limit: ${by_size:${size},'600,1800,6000','600,3000,15000,60000'}
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/dpag,dcatalyst_sonata,dpag
