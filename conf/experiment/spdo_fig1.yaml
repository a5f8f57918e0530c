# @package _global_
# SPDO paper, Figure 1: five methods, with adaptive and with 10 inner steps.
defaults:
  - setting/spdo

report:
  split: [problem.l2, inner.steps]
hydra:
  sweeper:
    params:
      problem.l2: 0.01,0.0
      inner.steps: null,10
      method: spdo_paper/gradient_tracking,spdo_paper/inexact_pdo,spdo_paper/inexact_accelerated_sonata,spdo_paper/spdo,spdo_paper/accelerated_spdo
