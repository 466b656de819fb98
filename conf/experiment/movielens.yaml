# @package _global_
# The paper's MovieLens 100K market: 650 users x 450 films.
defaults:
  - override /dataset: movielens
  - override /market: static

rank: 20
