"""This module holds the rules that are no bound on groups."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ilap_torch.market._allocation import Allocation, pairs_in_block, places_among
from ilap_torch.market.rules._rule import Rows, Rule

Ids = Sequence[Hashable]


class Pinned(Rule):
    """These pairs are allocated."""

    title = "pinned"
    scope = "one user"
    by_user = True
    compels = True

    def __init__(self, pairs: Allocation, user_ids: Ids, item_ids: Ids) -> None:
        self.names = pairs
        self._user_ids = user_ids
        self._item_ids = item_ids

    def rows(self, pairs: Allocation) -> Rows:
        rows = places_among(self.names, pairs)
        columns = np.flatnonzero(rows >= 0)
        count = len(self.names.users)
        return Rows(rows[columns], columns, np.arange(count), np.ones(count), np.full(count, np.inf))

    def says(self, key: int, upper: bool) -> str:
        user = self._user_ids[self.names.users[key]]
        item = self._item_ids[self.names.items[key]]
        return f"user {user!r} is pinned to item {item!r}"


@dataclass(frozen=True)
class Closable(Rule):
    """Each of these `items` [C] gets its minimum [C] of seats, or nobody. A switch says that it is open."""

    title = "closable"
    is_count = False
    compels = True
    items: np.ndarray
    minimums: np.ndarray
    capacities: np.ndarray
    sizes: np.ndarray
    item_ids: Ids

    def switches(self, allocated: Allocation) -> np.ndarray:
        return np.isin(self.items, allocated.items)

    def rows(self, pairs: Allocation) -> Rows:
        """An open item has at least its minimum, and only an open item has any seats, or any one pair.

        The rows for single pairs add nothing but a far tighter relaxation. A row's key is its item's place.
        """
        count = len(self.items)
        columns = np.flatnonzero(np.isin(pairs.items, self.items))
        places = np.searchsorted(self.items, pairs.items[columns])
        seats = self.sizes[pairs.users[columns]]
        capacities = np.minimum(self.capacities, np.bincount(places, seats, count))
        each_item = np.arange(count)
        each_pair = 2 * count + np.arange(len(columns))
        switches = len(pairs.users) + each_item
        ones = np.ones(len(columns))
        entries = [
            (places, columns, seats),
            (each_item, switches, -self.minimums),
            (count + places, columns, seats),
            (count + each_item, switches, -capacities),
            (each_pair, columns, ones),
            (each_pair, switches[places], -ones),
        ]
        rows, variables, coefficients = map(np.concatenate, zip(*entries, strict=True))
        keys = np.concatenate([each_item, each_item, places])
        is_minimum = np.arange(len(keys)) < count
        low = np.where(is_minimum, 0, -np.inf)
        high = np.where(is_minimum, np.inf, 0)
        return Rows(rows, variables, keys, low, high, coefficients)

    def says(self, key: int, upper: bool) -> str:
        return f"item {self.item_ids[self.items[key]]!r} takes at least {self.minimums[key]:,} or nobody"


class Together(Rule):
    """The users of each group get the same items."""

    title = "together"
    is_count = False
    compels = True

    def __init__(self, groups: Sequence[Sequence[int]], user_ids: Ids) -> None:
        self._links = np.array([link for group in groups for link in pairwise(group)])
        self._user_ids = user_ids

    def rows(self, pairs: Allocation) -> Rows:
        """For each link of two users and each item that either may have, one's pair minus the other's is 0."""
        ends, columns = pairs_in_block(pairs, self._links.ravel())
        keys, rows = np.unique(ends // 2 << 32 | pairs.items[columns], return_inverse=True)
        zeros = np.zeros(len(keys))
        return Rows(rows, columns, keys, zeros, zeros, 1 - 2 * (ends % 2))

    def says(self, key: int, upper: bool) -> str:
        first, second = (self._user_ids[user] for user in self._links[key >> 32])
        return f"users {first!r} and {second!r} stay together"
