# @package _global_
# Accelerated SONATA paper, section 4 (i): exchanges against beta / mu, at fixed kappa.
defaults:
  - setting/erdos_renyi
  - override /dataset: synthetic_ridge
  - override /problem: ridge

diagnose: true
method:
  mu: hessian
stop:
  distance: 1e-4
  exchanges: 100000
problem:
  l2: 0.0
dataset:
  features: ${by_size:${size},20,40}
report:
  against: beta_over_mu
hydra:
  sweeper:
    params:
      dataset.samples: ${by_size:${size},'3000,9000,27000,81000','3000,12000,48000,192000,1200000'}
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/mudag,sonata_paper/apm_c,accelerated_extra,opapc,dcatalyst_sonata,mudag
