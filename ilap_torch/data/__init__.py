"""This package holds tables, downloads and the data sets that simulations draw their true rewards from."""

from ilap_torch.data._datasets import Matrix, MovieLens, RatingsTable, Yelp, load_array
from ilap_torch.data._download import fetch_movielens
from ilap_torch.data._truth import Dataset, Fixed, Synthetic, Truth, diluted, require_reward_scale, svd_features
from ilap_torch.data._write import write_pairs

__all__ = [
    "Dataset",
    "Fixed",
    "Matrix",
    "MovieLens",
    "RatingsTable",
    "Synthetic",
    "Truth",
    "Yelp",
    "diluted",
    "fetch_movielens",
    "load_array",
    "require_reward_scale",
    "svd_features",
    "write_pairs",
]
