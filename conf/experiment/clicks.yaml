# @package _global_
# Rewards of 0 or 1.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
rewards: bernoulli
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
