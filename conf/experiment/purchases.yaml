# @package _global_
# Nobody gives a rating: users buy at the offered price, or do not.
defaults:
  - override /algorithm: bayes
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
rewards: purchases
noise: 0.1
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
