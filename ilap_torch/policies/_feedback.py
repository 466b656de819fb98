"""Rewards on their way from the host to a policy's history."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Feedback(NamedTuple):
    """One instance's rewards [K], with the index of each one's user and item. Pairs may repeat."""

    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray


def summarise(batch: Sequence[Feedback], items: int) -> tuple[np.ndarray, np.ndarray]:
    """Each instance's distinct flat pairs [B, K], and their counts, sums and scatter [3, B, K].

    Merging repeats here keeps the device's scattered additions deterministic.
    """
    pairs, statistics = [], []
    for feedback in batch:
        distinct, place = np.unique(feedback.users * items + feedback.items, return_inverse=True)
        counts, sums = np.bincount(place), np.bincount(place, feedback.rewards)
        scatter = np.bincount(place, (feedback.rewards - sums[place] / counts[place]) ** 2)
        pairs.append(distinct)
        statistics.append(np.stack([counts, sums, scatter]).astype(np.float64))
    return padded(pairs), padded(statistics).swapaxes(0, 1)


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays whose last dimensions differ, with zeros at the ends of the shorter ones."""
    longest = max(array.shape[-1] for array in arrays)
    stacked = np.zeros((len(arrays), *arrays[0].shape[:-1], longest), dtype=arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[..., : array.shape[-1]] = array
    return stacked
