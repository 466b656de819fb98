# @package algorithm
_target_: ilap_torch.policies.LrBayes
exploration: 0.8
patience: 60.0
sharpness: 0.25
horizon: null
smoothing: 0.2
residual: true
sweeps: 2
likelihood: real
screening: false
relearning: false
taper: 0.0
