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
group_size: 1
algorithm:
  name: lr_ilap
  _target_: ilap_torch.policies.LrIlap
  rank: 3
  noise: 0.2
  gamma: null
  initial_estimate: null
  optimizer: gradient
  steps: null
  bounded: false
  ridge: null
  sweeps: 1
  explorer:
    _target_: ilap_torch.policies.UpperBound
    exploration: 1.0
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
  name: paper
  _target_: ilap_torch.policies.PaperPricing
  floor: 0.0
  nu: null
  capped: true
