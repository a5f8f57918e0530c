method:
  _target_: torchdecopt.AcceleratedSPDO
  lam: null
  mu: auto
  max_momentum: null
  inner: ${inner}
  gossip: ${gossip}
  local_steps: ${local_steps}
  messages: null
  tracker_init: null
gossip:
  _target_: null
inner:
  _target_: null
topology:
  _target_: torchdecopt.Topology.ring
  weights: metropolis
dataset:
  _target_: torchdecopt.experiment.data.builtin.digits
  limit: 60
  standardize: false
partition:
  _target_: torchdecopt.experiment.partitions.dirichlet
  alpha: 0.1
model:
  _target_: torchdecopt.experiment.models.Linear
problem:
  loss: logistic
  l2: 0.01
  l1: 0.0
  prox: null
  penalize_bias: true
  positive:
  - 1
  huber_slope: 0.0
  huber_curvature: 0.5
  last_worker_scale: 1.0
  weighting: pooled
  reference: false
workers: 2
local_steps: null
batch_size: null
seed: 0
dtype: float64
device: cpu
stop:
  grad_norm: 0.0001
  distance: null
  objective_gap: null
  exchanges: null
  rounds: 4
eval:
  every: null
  workers: false
checkpoint:
  every: 100
  keep: 2
resume: null
timeout: 300.0
diagnose: false
progress: false
tensorboard: false
report:
  plot: false
  metric: null
  tolerance: null
  split: []
  against: null
size: null
cases: null
case: '0'
