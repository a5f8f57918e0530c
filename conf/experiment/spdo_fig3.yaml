# @package _global_
# SPDO paper, Figure 3: the gossip steps M, and lam.
defaults:
  - setting/spdo
  - override /method: spdo_paper/spdo

report:
  split: [method.lam]
hydra:
  sweeper:
    params:
      method.lam: 0.1,1,10
      gossip.steps: 1,3,10,30
