# @package _global_
# Accelerated SONATA paper, section 4 (ii): exchanges against kappa, at fixed beta / mu.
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
# beta falls as the square root of the samples, and mu is about 1 + l2.
cases:
  - {l2: 0.0, quick: 76800, paper: 307200}
  - {l2: 1.0, quick: 19200, paper: 76800}
  - {l2: 3.0, quick: 4800, paper: 19200}
  - {l2: 7.0, quick: 1200, paper: 4800}
problem:
  l2: ${cases[${case}].l2}
dataset:
  features: ${by_size:${size},20,40}
  samples: ${cases[${case}][${size}]}
report:
  against: kappa
hydra:
  sweeper:
    params:
      case: 0,1,2,3
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/mudag,sonata_paper/apm_c,accelerated_extra,opapc,dcatalyst_sonata,mudag
