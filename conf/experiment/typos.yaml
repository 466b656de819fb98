# @package _global_
# One reward in a hundred is mistyped.
defaults:
  - override /dataset: synthetic
  - override /market: dynamic

rank: 5
typos: 0.01
dataset:
  users: 200
  items: 50
market:
  activity: 0.5
