"""The Hydra configs, installed as `ilap_torch.conf`."""
