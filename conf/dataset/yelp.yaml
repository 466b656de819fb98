_target_: ilap_torch.data.Yelp
path: null
users: 700
items: 300
features: null
threshold: null
