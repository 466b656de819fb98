# @package algorithm
_target_: ilap_torch.policies.Bayes
likelihood: auto
screening: true
relearning: true
exploration: 1.0
horizon: null
smoothing: 0.2
residual: true
taper: null
sweeps: 2
