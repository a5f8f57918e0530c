# @package _global_
# SPDO paper, Figure 3: the gossip steps M at lam 1, and lam at M 10.
defaults:
  - setting/spdo
  - override /method: spdo_paper/spdo

cases:
  M1: {steps: 1, lam: 1.0}
  M3: {steps: 3, lam: 1.0}
  M10: {steps: 10, lam: 1.0}
  M30: {steps: 30, lam: 1.0}
  lam0_1: {steps: 10, lam: 0.1}
  lam10: {steps: 10, lam: 10.0}
case: M10
gossip:
  steps: ${cases[${case}].steps}
method:
  lam: ${cases[${case}].lam}
hydra:
  sweeper:
    params:
      case: M1,M3,M10,M30,lam0_1,lam10
