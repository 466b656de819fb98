_target_: ilap_torch.data.Synthetic
users: 250
items: 200
rank: ${rank}
