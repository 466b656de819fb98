format_version: 8
rounds: 4
instances: 1
rank: 2
noise: 0.1
rewards: purchases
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
  name: bayes
  rank: 2
  noise: 0.1
  _target_: ilap_torch.policies.Bayes
  likelihood: auto
  screening: true
  relearning: true
  exploration: 1.0
  horizon: null
  smoothing: 0.2
  residual: true
  taper: null
  sweeps: 2
dataset:
  name: synthetic
  _target_: ilap_torch.data.Synthetic
  users: 5
  items: 4
  rank: 2
market:
  _target_: ilap_torch.simulation.MarketRule
  dynamic: true
  activity: 0.5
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
  name: revenue
  _target_: ilap_torch.policies.RevenuePricing
  floor: 0.0
  optimism: 0.5
preset:
  optimizer: gradient
  search: alternate
  solver: scipy
