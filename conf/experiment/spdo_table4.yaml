# @package _global_
# SPDO paper, Table 4: delta against alpha. See sampled_delta in the report.
defaults:
  - setting/spdo
  - override /method: spdo_paper/spdo

diagnose: true
stop:
  rounds: 0
hydra:
  sweeper:
    params:
      partition.alpha: 0.01,0.1,1,10
