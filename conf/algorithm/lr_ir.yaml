# @package _global_
defaults:
  - override /pricing: equilibrium

algorithm:
  _target_: ilap_torch.policies.LrIr
  gamma: 0.01
  initial_estimate: null
  optimizer: preconditioned
  steps: 200
  bounded: false
  ridge: 4.0
  sweeps: 1
  exploration: 0.2
