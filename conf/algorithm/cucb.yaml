# @package algorithm
_target_: ilap_torch.policies.Cucb
gamma: 1.0
initial_estimate: null
exploration: 0.02
