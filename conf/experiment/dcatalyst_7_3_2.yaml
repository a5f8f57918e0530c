# @package _global_
# DCatalyst paper, section 7.3.2: accelerated variance reduction on ridge regression, by batch size.
defaults:
  - setting/erdos_renyi
  - override /dataset: mnist
  - override /problem: ridge

dataset:
  limit: ${by_size:${size},1500,null}
problem:
  l2: 0.1
  positive: [0, 1, 2, 3, 4]
eval:
  every: 25
stop:
  distance: 1e-6
  exchanges: ${by_size:${size},1500,20000}
report:
  split: [batch_size]
hydra:
  sweeper:
    params:
      batch_size: ${by_size:${size},'1,10,50','1,100,1000'}
      method: paper_dcatalyst_vr_extra,acc_vr_extra,acc_vr_diging,dcatalyst_vr_extra
