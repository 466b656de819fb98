format_version: 6
rounds: 4
instances: 1
rank: 3
noise: 0.2
rewards: gaussian
typos: 0.0
warm_start: 1
features: null
feature_share: 1.0
seed: 0
solver: scipy
drift:
  every: null
  items: 0.5
  users: 0.0
checkpoint_every: 100
diagnostics_every: 2
workers: null
threads: 1
group_size: 1
algorithm:
  name: lr_ilap
  rank: 3
  noise: 0.2
  _target_: ilap_torch.policies.LrIlap
  gamma: null
  initial_estimate: null
  optimizer: gradient
  steps: null
  bounded: false
  ridge: null
  sweeps: 1
  radius: practical
  exploration: 1.0
  search: alternate
  alternations: null
  start: null
  delta: 0.05
  alpha: 1.0e-06
  initial_error: null
  horizon: 4
  max_active: null
dataset:
  name: synthetic
  _target_: ilap_torch.data.Synthetic
  users: 5
  items: 4
  rank: 3
trainer:
  accelerator: cpu
  devices: auto
  precision: 32-true
  enable_progress_bar: null
  enable_checkpointing: true
  logger: false
pricing:
  name: paper
  floor: 0.0
  nu: null
  capped: true
market:
  dynamic: true
  activity: 0.7
  demand: 1
  capacities: null
