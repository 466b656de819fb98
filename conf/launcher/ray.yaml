# @package _global_
# The Ray cluster at RAY_ADDRESS, or a new one on this machine. Needs the `ray` extra.
defaults:
  - override /hydra/launcher: ray

# Ray runs a job again if its worker dies.
existing: resume

hydra:
  launcher:
    ray:
      remote:
        num_cpus: 1
        num_gpus: 0
