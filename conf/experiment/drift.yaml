# @package _global_
# Every hundred rounds, half of the items become something else.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
drift:
  every: 100
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
