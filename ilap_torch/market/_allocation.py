"""This module has lists of pairs of a user and an item, and ways to look things up in them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Allocation(NamedTuple):
    """These are the allocated pairs (the paper's A_t), as two index arrays [K] sorted by user."""

    users: np.ndarray
    items: np.ndarray


NO_PAIRS = Allocation(np.zeros(0, np.int64), np.zeros(0, np.int64))


def places_in(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return where each wanted number is among the ascending ones, or -1. None of them may be negative."""
    places = np.searchsorted(ascending, wanted)
    return np.where(np.append(ascending, -1)[places] == wanted, places, -1)


def places_among(pairs: Allocation, wanted: Allocation) -> np.ndarray:
    """Return where each wanted pair is among `pairs` that are sorted by user and item, or -1."""
    return places_in(_keys(pairs), _keys(wanted))


def distinct_pairs(users: np.ndarray, items: np.ndarray) -> Allocation:
    """Return these pairs sorted by user and item, and each once."""
    keys = np.unique(_keys(Allocation(users, items)))
    return Allocation(keys >> 32, keys & 2**32 - 1)


def pairs_of(pairs: Allocation, users: range) -> Allocation:
    """Return the pairs of these users, who are numbered anew from 0."""
    own = slice(*np.searchsorted(pairs.users, [users.start, users.stop]))
    return Allocation(pairs.users[own] - users.start, pairs.items[own])


def pairs_in_block(pairs: Allocation, users: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each pair that is in a block of these users, and its place among the pairs."""
    return spans(np.searchsorted(pairs.users, users), np.searchsorted(pairs.users, users, "right"))


def spans(firsts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for every place in these ranges, the range's number and the place."""
    numbers = np.repeat(np.arange(len(firsts)), ends - firsts)
    return numbers, np.arange(len(numbers)) + (ends - np.cumsum(ends - firsts))[numbers]


def flat_keys_of(matrix: csr_array) -> np.ndarray:
    """Return the flat keys of a matrix's stored pairs. They ascend if it has no duplicates."""
    return np.repeat(np.arange(matrix.shape[0]) * matrix.shape[1], np.diff(matrix.indptr)) + matrix.indices


def _keys(pairs: Allocation) -> np.ndarray:
    return np.asarray(pairs.users, np.int64) << 32 | pairs.items
