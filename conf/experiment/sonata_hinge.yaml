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
  distance: 1e-4
  exchanges: 20000
report:
  against: dataset.limit
hydra:
  sweeper:
    params:
      dataset.limit: ${by_size:${size},'600,1200,2400','18000,30000,48000,60000'}
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/mudag,sonata_paper/apm_c,accelerated_extra,opapc,dcatalyst_sonata,mudag
