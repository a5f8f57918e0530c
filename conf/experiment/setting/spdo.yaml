# @package _global_
# The SPDO paper's section 7.
defaults:
  - override /dataset: mnist
  - override /gossip: plain
  - override /inner: gradient_descent

size: quick
workers: 25
dataset:
  limit: ${by_size:${size},1000,null}
gossip:
  steps: 10
inner:
  lr: 0.05
stop:
  grad_norm: null
  exchanges: 2000
report:
  tolerance: 1e-2
checkpoint:
  every: null
hydra:
  mode: MULTIRUN
