# @package _global_
# SPDO paper, Figure 1: five methods, with adaptive and with 10 inner steps. Each has the best settings that
# benchmarks/spdo_grid.py found. That includes an M below the paper's grid; gossip.steps=10 keeps within it.
defaults:
  - setting/spdo

cases: # M by the method's class, where it is not 10
  adaptive_l2:
    torchdecopt: {GradientTracking: 3, SONATA: 3, SPDO: 3}
  fixed_l2:
    torchdecopt: {GradientTracking: 3, SONATA: 3, SPDO: 3}
    inner_rounds: 4
  adaptive_no_l2:
    torchdecopt: {GradientTracking: 1, SONATA: 1, DCatalyst: 3, SPDO: 3}
  fixed_no_l2:
    torchdecopt: {GradientTracking: 1, SONATA: 1, DCatalyst: 3, SPDO: 3}
case: ${if_set:${inner.steps},fixed,adaptive}_${if_set:${problem.l2},l2,no_l2}
gossip:
  steps: ${oc.select:cases.${case}.${method._target_},10}
report:
  split: [problem.l2, inner.steps]
hydra:
  sweeper:
    params:
      problem.l2: 0.01,0.0
      inner.steps: null,10
      method: spdo_paper/gradient_tracking,spdo_paper/inexact_pdo,spdo_paper/inexact_accelerated_sonata,spdo_paper/spdo,spdo_paper/accelerated_spdo
