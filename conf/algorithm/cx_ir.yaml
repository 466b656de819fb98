# @package algorithm
_target_: ilap_torch.policies.CxIr
gamma: 0.1
initial_estimate: null
optimizer: ${preset.optimizer}
steps: null
bounded: false
exploration: 0.35
