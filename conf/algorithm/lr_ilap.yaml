# @package _global_
defaults:
  - override /pricing: paper

algorithm:
  _target_: ilap_torch.policies.LrIlap
  gamma: null
  initial_estimate: null
  optimizer: ${preset.optimizer}
  steps: null
  bounded: false
  ridge: null
  sweeps: 1
  radius: practical
  exploration: 1.0
  search: ${preset.search}
  alternations: null
  start: null
  delta: 0.05
  alpha: 1.0e-06
  initial_error: null
  horizon: ${rounds}
  max_active: null
