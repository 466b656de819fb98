# @package _global_
# The paper's dynamic synthetic market: a fifth of the users are active in a round.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 10
dataset:
  users: 350
  items: 50
