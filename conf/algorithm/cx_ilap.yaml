# @package algorithm
_target_: ilap_torch.policies.CxIlap
gamma: 0.1
initial_estimate: null
optimizer: ${preset.optimizer}
steps: null
bounded: false
radius: practical
exploration: 0.7
search: ${preset.search}
alternations: null
start: null
delta: 0.05
alpha: 1.0e-06
initial_error: null
horizon: null
max_active: null
