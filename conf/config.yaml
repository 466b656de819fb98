# docs/config.md explains every key.
defaults:
  - _self_
  # Before the algorithm, whose file may choose another.
  - pricing: own
  - algorithm: cx_ilap
  - dataset: synthetic
  - market: static
  - preset: none
  - experiment: null
  - launcher: null
  - sweeper: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

rounds: 400
instances: 5
rank: 20
noise: 0.2
rewards: gaussian
typos: 0.0
warm_start: 0.06
features: null
feature_share: 1.0
seed: 0
solver: ${preset.solver}

drift:
  every: null
  items: 0.5
  users: 0.0

objective: regret
out: null
resume: null
existing: null
checkpoint_every: 100
diagnostics_every: 10

workers: null
threads: 1
group_size: null

# What the policy is told. Each algorithm's file adds its own options.
algorithm:
  name: ${hydra:runtime.choices.algorithm}
  rank: ${rank}
  noise: ${noise}

dataset:
  name: ${hydra:runtime.choices.dataset}

market:
  _target_: ilap_torch.simulation.MarketRule

# Most other arguments of Lightning's Trainer can be set too.
trainer:
  accelerator: auto
  devices: auto
  precision: 32-true
  enable_progress_bar: null
  enable_checkpointing: true
  logger: true
  callbacks: null

hydra:
  # A run makes its own folder, once its config has been checked.
  run:
    dir: .
  sweep:
    subdir: ${hydra.job.num}-${algorithm.name}
  output_subdir: null
  callbacks:
    launcher:
      _target_: ilap_torch.cli._launchers.PrepareLauncher
  job:
    name: ilap
    chdir: false
