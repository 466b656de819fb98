# @package _global_
# The paper's Yelp market: 700 users x 300 restaurants. Needs dataset.path.
defaults:
  - override /dataset: yelp
  - override /market: static

rank: 20
