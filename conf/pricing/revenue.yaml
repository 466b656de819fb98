# Offers and posted prices for the greatest expected takings. It needs rewards=purchases.
name: revenue
_target_: ilap_torch.policies.RevenuePricing
floor: 0.0
optimism: 0.5
