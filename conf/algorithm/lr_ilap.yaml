# @package _global_
defaults:
  - override /pricing: paper

algorithm:
  _target_: ilap_torch.policies.LrIlap
  gamma: 0.03
  initial_estimate: null
  optimizer: preconditioned
  steps: 200
  bounded: false
  ridge: 1.0
  sweeps: 1
  radius: practical
  exploration: 1.0
  search: auto
  alternations: 2
  delta: 0.05
  alpha: 1.0e-06
  initial_error: null
  horizon: ${rounds}
  max_active: null
