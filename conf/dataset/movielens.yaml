_target_: ilap_torch.data.MovieLens
path: null
version: ml-100k
users: 650
items: 450
features: null
threshold: null
