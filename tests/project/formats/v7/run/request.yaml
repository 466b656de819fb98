format_version: 7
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
objective: regret
checkpoint_every: 100
diagnostics_every: 2
workers: null
threads: 1
group_size: null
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
  horizon: null
  max_active: null
  explorer:
    _target_: ilap_torch.policies.UpperBound
dataset:
  name: synthetic
  _target_: ilap_torch.data.Synthetic
  users: 5
  items: 4
  rank: 3
market:
  _target_: ilap_torch.simulation.MarketRule
  dynamic: true
  activity: 0.7
  demand: 1
  capacities: null
trainer:
  accelerator: cpu
  devices: auto
  precision: 32-true
  enable_progress_bar: null
  enable_checkpointing: true
  logger: false
  callbacks: null
pricing:
  name: own
  _target_: null
preset:
  optimizer: gradient
  search: alternate
  solver: scipy
