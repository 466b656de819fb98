# @package _global_
# The paper's static synthetic market: 250 users x 200 items.
defaults:
  - override /dataset: synthetic
  - override /market: static

rank: 20
