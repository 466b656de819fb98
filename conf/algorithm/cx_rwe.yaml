# @package algorithm
_target_: ilap_torch.policies.CxRwe
gamma: 0.1
initial_estimate: null
optimizer: ${preset.optimizer}
steps: null
bounded: false
