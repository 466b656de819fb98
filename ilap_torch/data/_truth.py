"""The true mean rewards of a simulation, and the item features that contextual policies are given."""

from typing import NamedTuple

import numpy as np


class Truth(NamedTuple):
    """Theta* [N, M] in 0..1, and item `features` [M, R]."""

    means: np.ndarray
    features: np.ndarray


def synthetic_truth(users: int, items: int, true_rank: int, rank: int, generator: np.random.Generator) -> Truth:
    """A matrix of `true_rank` whose factors have length 1, with features of `rank` columns.

    Surplus columns are noise, which is all that a rank set too high can add.
    """
    user_factors, item_factors = (_unit_factors(count, true_rank, generator) for count in (users, items))
    means = np.clip(user_factors @ item_factors.T, 0, 1)
    if rank < true_rank:
        return Truth(means, svd_features(means, rank))
    surplus = generator.standard_normal((items, rank - true_rank)) / np.sqrt(2 * true_rank)
    return Truth(means, np.hstack([item_factors, surplus]))


def _unit_factors(count: int, rank: int, generator: np.random.Generator) -> np.ndarray:
    directions = generator.standard_normal((count, rank - 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.hstack([directions, np.ones((count, 1))]) / np.sqrt(2)


def svd_features(means: np.ndarray, rank: int) -> np.ndarray:
    """The item side of the best rank-`rank` factorisation, scaled so that the longest row has length 1."""
    _, singular, right = np.linalg.svd(means, full_matrices=False)
    features = right[:rank].T * np.sqrt(singular[:rank])
    return features / max(np.linalg.norm(features, axis=1).max(), 1e-300)
