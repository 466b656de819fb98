# @package algorithm
_target_: ilap_torch.policies.LrRwe
gamma: null
initial_estimate: null
optimizer: ${preset.optimizer}
steps: null
bounded: false
ridge: null
sweeps: 2
