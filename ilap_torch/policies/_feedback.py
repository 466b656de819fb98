"""This module takes rewards from the host to a policy's history."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from ilap_torch.core.devices import to_device
from ilap_torch.learning import History, Tally
from ilap_torch.market import Allocation
from ilap_torch.matrices import Pairs


class Feedback(NamedTuple):
    """These are one instance's rewards [K], with the index of each one's user and item. Pairs may repeat.

    Example:
        >>> feedback = Feedback(users=np.array([0, 1]), items=np.array([1, 1]), rewards=np.array([0.2, 0.9]))
        >>> feedback.some(feedback.rewards > 0.5).users.tolist()
        [1]
    """

    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray

    def some(self, chosen: np.ndarray) -> "Feedback":
        return Feedback(*(each[chosen] for each in self))


class Purchases(NamedTuple):
    """These are like `Feedback`, for offers at these `prices` [K]. The reward is 1 for one that was bought, and else 0.

    Example:
        >>> purchases = Purchases(np.array([0, 1]), np.array([1, 1]), np.array([0.0, 1]), np.array([0.7, 0.4]))
        >>> purchases.some(purchases.rewards == 1).prices.tolist()
        [0.4]
    """

    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray
    prices: np.ndarray

    def some(self, chosen: np.ndarray) -> "Purchases":
        return Purchases(*(each[chosen] for each in self))


Events: TypeAlias = Feedback | Purchases


def flat_keys(batch: Sequence[Events | Allocation], history: History) -> np.ndarray:
    """Return the places of all instances' pairs in a flat [B, N, M]."""
    _, users, items = history.shape
    return np.concatenate(
        [(each.users.astype(np.int64) + k * users) * items + each.items for k, each in enumerate(batch)]
    )


def allocated_pairs(allocations: Sequence[Allocation], history: History) -> Pairs:
    """Return all instances' allocated pairs, beside the history."""
    pairs = history.pairs.others(to_device(flat_keys(allocations, history), history.scatter))
    # The host knows these already, so the device need not be asked.
    pairs.sizes = [len(allocation.users) for allocation in allocations]
    return pairs


def tally(batch: Sequence[Events], history: History) -> Tally:
    """Return the rewards by pair, beside the history. Merging repeats here keeps the device's sums deterministic."""
    keys = flat_keys(batch, history)
    rewards = np.concatenate([feedback.rewards for feedback in batch])
    like = history.scatter
    singly = tuple[Tensor, ...]()
    prices = [each.prices for each in batch if isinstance(each, Purchases)]
    if prices:
        order = np.argsort(keys, kind="stable")
        singly = to_device(keys[order], like), *to_device(np.stack([np.concatenate(prices), rewards])[:, order], like)
    if (keys[1:] > keys[:-1]).all():
        statistics = [np.ones(len(keys)), rewards, np.zeros(len(keys)), rewards == 0]
    else:
        keys, place = np.unique(keys, return_inverse=True)
        counts = np.bincount(place)
        sums = np.bincount(place, rewards)
        statistics = [counts, sums, np.bincount(place, (rewards - (sums / counts)[place]) ** 2)]
        statistics.append(np.bincount(place, rewards == 0))
    counts, sums, scatter, zeros = to_device(np.stack(statistics, dtype=float), like)
    return Tally(to_device(keys, like), counts, sums, scatter, zeros, singly)
