# @package _global_
# DCatalyst paper, section 7.1 (ii): exchanges against kappa, at fixed beta / mu.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: logistic

cases:
  - {l2: 0.2, samples: 600}
  - {l2: 0.14, samples: 1200}
  - {l2: 0.1, samples: 2400}
  - {l2: 0.05, samples: 9600}
  - {l2: 0.02, samples: 60000}
dataset:
  limit: ${cases[${case}].samples}
problem:
  l2: ${cases[${case}].l2}
  l1: 0.01
  positive: [0, 1, 2, 3, 4]
diagnose: true
eval:
  every: 2
stop:
  distance: 1e-8
  exchanges: 10000
report:
  against: kappa
hydra:
  sweeper:
    params:
      case: ${by_size:${size},'0,1,2','0,2,3,4'}
      method: sonata_paper/full,sonata_paper/linear,sonata_paper/dpag,dcatalyst_sonata,dpag
