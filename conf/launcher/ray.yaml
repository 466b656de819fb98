# @package _global_
# The Ray cluster at RAY_ADDRESS, or a new one on this machine. Needs the `ray` extra.
defaults:
  - override /hydra/launcher: ray

# Ray runs a job again if its worker dies.
existing: resume

hydra:
  launcher:
    ray:
      init:
        # The launcher would set a size here, and Ray refuses one when it joins a cluster.
        object_store_memory: null
      remote:
        num_cpus: 1
        num_gpus: 0
