"""This module holds the true mean rewards of a simulation, and the item features that contextual policies are given."""

from typing import NamedTuple

import numpy as np

from ilap_torch.core.errors import InputError, check_rank, check_whole
from ilap_torch.core.low_rank import LowRank

# Up to this many pairs, features come from the SVD of the matrix itself. Stored runs depend on its signs.
_DENSE_SVD = 4_000_000
# Means that were saved as float32 may be off their scale by this much.
_ROUNDING = 1e-6
# A wrong scale shows in any few users, and the product of all may not fit in memory.
_USERS_LOOKED_AT = 256


class Truth(NamedTuple):
    """This holds Theta* [N, M] in 0..1, as an array or as factors, and item `features` [M, R]."""

    means: np.ndarray | LowRank
    features: np.ndarray


class Dataset:
    """This is what a simulation needs of a data set. A subclass sets `shape`, its users and items, and writes `truth`.

    Example:
        >>> class Uniform(Dataset):
        ...     shape = 40, 30
        ...
        ...     def truth(self, rank, generator):
        ...         return Fixed(generator.random(self.shape)).truth(rank, generator)
        >>> Uniform().truth(2, np.random.default_rng(0)).features.shape
        (30, 2)
    """

    shape: tuple[int, int]

    def truth(self, rank: int, generator: np.random.Generator) -> Truth:
        """Draw one instance.

        Args:
            rank: the learner's, and so the number of features.
            generator: this instance's own.

        Returns:
            The mean rewards, and the item features.
        """
        raise NotImplementedError(f"{type(self).__name__} must define truth().")

    def truth_size(self) -> int:
        """Return how many numbers one instance's means take."""
        return self.shape[0] * self.shape[1]


class Synthetic(Dataset):
    """This data set draws a new matrix of this `rank` for each instance, from random factors of length 1."""

    def __init__(self, users: int, items: int, rank: int) -> None:
        self.shape = check_whole("dataset.users", users), check_whole("dataset.items", items)
        self.rank = check_rank("rank", rank, *self.shape)

    def truth(self, rank: int, generator: np.random.Generator) -> Truth:
        user_factors, item_factors = (self._factors(count, generator) for count in self.shape)
        means = LowRank(user_factors, item_factors)
        if rank < self.rank:
            return Truth(means, svd_features(means, rank))
        # Surplus features are noise, which is all that a rank set too high can add.
        surplus = generator.standard_normal((self.shape[1], rank - self.rank)) / np.sqrt(2 * self.rank)
        return Truth(means, np.hstack([item_factors, surplus]))

    def truth_size(self) -> int:
        return sum(self.shape) * self.rank

    def _factors(self, count: int, generator: np.random.Generator) -> np.ndarray:
        if self.rank == 1:
            return generator.random((count, 1))
        directions = generator.standard_normal((count, self.rank - 1))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.hstack([directions, np.ones((count, 1))]) / np.sqrt(2)


class Fixed(Dataset):
    """This is a data set with the same truth in every instance.

    Args:
        means: the mean rewards [N, M], in 0..1.
        features: the items' [M, R]. By default they come from the means' SVD.

    Example:
        >>> Fixed(np.full((40, 30), 0.5)).shape
        (40, 30)
    """

    def __init__(self, means: np.ndarray, features: np.ndarray | None = None) -> None:
        self.means = means
        self.features = features
        self.shape = len(means), means.shape[1]
        self._derived: dict[int, np.ndarray] = {}

    def truth(self, rank: int, generator: np.random.Generator) -> Truth:
        if self.features is not None:
            return Truth(self.means, self.features)
        if rank not in self._derived:
            self._derived[rank] = svd_features(self.means, rank)
        return Truth(self.means, self._derived[rank])


def require_reward_scale(means: np.ndarray | LowRank, source: str) -> None:
    """Refuse mean rewards outside 0..1. Of factors, only the first users' are looked at."""
    if isinstance(means, LowRank):
        means = means.user_factors[:_USERS_LOOKED_AT] @ means.item_factors.T
    lowest = means.min()
    highest = means.max()
    if not -_ROUNDING <= lowest <= highest <= 1 + _ROUNDING:
        if lowest < -_ROUNDING:
            cure = "subtract the lowest, and then divide by the highest"
        else:
            cure = "divide by the highest"
        raise InputError(
            f"{source} holds values from {lowest:g} to {highest:g}. Mean rewards must lie in 0..1; {cure}."
        )


def svd_features(means: np.ndarray | LowRank, rank: int) -> np.ndarray:
    """Return the item side of the best rank-`rank` factorisation, scaled so that the longest row has length 1."""
    if isinstance(means, LowRank) and means.shape[0] * means.shape[1] > _DENSE_SVD:
        # Turning the users' side changes neither the singular values nor the items' side.
        means = np.linalg.qr(means.user_factors, mode="r") @ means.item_factors.T
    _, singular, right = np.linalg.svd(np.asarray(means), full_matrices=False)
    # A dimension that holds only rounding error is no feature.
    singular[singular < 1e-6 * singular[0]] = 0
    features = right[:rank].T * np.sqrt(singular[:rank])
    return features / max(np.linalg.norm(features, axis=1).max(), 1e-300)


def diluted(features: np.ndarray, share: float, generator: np.random.Generator) -> np.ndarray:
    """Return features [M, R] with the same means and variances, which explain only this share of the given ones."""
    if share == 1:
        return features
    centre = features.mean(0)
    noise = features.std(0) * generator.standard_normal(features.shape)
    return centre + np.sqrt(share) * (features - centre) + np.sqrt(1 - share) * noise
