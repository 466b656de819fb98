# @package _global_
defaults:
  - override /pricing: paper

algorithm:
  _target_: ilap_torch.policies.CxIlap
  gamma: 0.1
  initial_estimate: null
  optimizer: preconditioned
  steps: 200
  bounded: false
  radius: practical
  exploration: 0.7
  search: auto
  alternations: 2
  delta: 0.05
  alpha: 1.0e-06
  initial_error: null
  horizon: ${rounds}
  max_active: null
