name: paper
_target_: ilap_torch.policies.PaperPricing
floor: 0.0
nu: null
capped: true
