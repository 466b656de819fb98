name: risk
_target_: ilap_torch.policies.RiskPricing
floor: 0.0
risk: 0.01
