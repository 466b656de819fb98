# @package _global_
# One process for each core of this machine. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib
