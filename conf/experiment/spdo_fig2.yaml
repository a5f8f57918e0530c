# @package _global_
# SPDO paper, Figure 2: the effect of heterogeneity, with the least M of its grid and with the best of its Figure 3.
defaults:
  - setting/spdo

report:
  split: [method, gossip.steps]
hydra:
  sweeper:
    params:
      method: spdo_paper/gradient_tracking,spdo_paper/spdo
      gossip.steps: 3,10
      partition.alpha: 0.1,1,10
