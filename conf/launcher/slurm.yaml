# @package _global_
# One Slurm job for each run. Needs the `slurm` extra.
defaults:
  - override /hydra/launcher: submitit_slurm

# A job that is queued again after a timeout goes on from its checkpoint.
existing: resume

hydra:
  launcher:
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 240
    max_num_timeout: 3
