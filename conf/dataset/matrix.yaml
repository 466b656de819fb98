_target_: ilap_torch.data.Matrix
path: null
users: null
items: null
features: null
