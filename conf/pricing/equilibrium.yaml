name: equilibrium
_target_: ilap_torch.policies.Pricing
floor: 0.0
