# @package _global_
# Accelerated SONATA paper, section B.2: smooth hinge on MNIST, digit 4 against the rest.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: smooth_hinge

problem:
  l2: 0.1
  positive: [4]
diagnose: true
stop:
  distance: 1e-6
  exchanges: 20000
report:
  against: dataset.limit
hydra:
  sweeper:
    params:
      dataset.limit: ${by_size:${size},'600,1200,2400','18000,30000,48000,60000'}
      method: accelerated_sonata_quick,accelerated_sonata_linear,mudag
