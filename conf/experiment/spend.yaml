# @package _global_
# Rewards like money: many zeros and a long tail.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
rewards: long_tailed
noise: 0.8
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
