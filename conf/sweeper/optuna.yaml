# @package _global_
# Search the swept keys for the best `objective`. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: ${ilap.direction:${objective}}
    # A sweep that is started again then proposes the same trials, and skips those that have finished.
    sampler:
      seed: ${seed}
