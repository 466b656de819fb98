# @package algorithm
_target_: ilap_torch.policies.CxBayes
exploration: 0.95
patience: 60.0
sharpness: 0.5
horizon: null
smoothing: 0.2
residual: true
shrinkage: 0.1
