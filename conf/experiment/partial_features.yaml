# @package _global_
# Features that explain half of what they describe.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
features: both
feature_share: 0.5
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
