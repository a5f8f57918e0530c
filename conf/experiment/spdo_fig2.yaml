# @package _global_
# SPDO paper, Figure 2: the effect of heterogeneity.
defaults:
  - setting/spdo

report:
  split: [method]
hydra:
  sweeper:
    params:
      method: spdo_paper/gradient_tracking,spdo_paper/spdo
      partition.alpha: 0.1,1,10
