"""The rules that are no plain count."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ilap_torch.market.problem import Allocation
from ilap_torch.market.rules._rule import Rows, Rule, places_among, spans

Ids = Sequence[Hashable]


class Pinned(Rule):
    """These pairs are allocated."""

    title = "pinned"

    def __init__(self, pairs: Allocation, user_ids: Ids, item_ids: Ids) -> None:
        self.names, self._ids = pairs, (user_ids, item_ids)

    def rows(self, pairs: Allocation) -> list[Rows]:
        places = places_among(pairs, self.names)

        def says(row: int, upper: bool) -> str:
            user, item = (ids[each[row]] for ids, each in zip(self._ids, self.names, strict=True))
            return f"user {user!r} is pinned to item {item!r}"

        rows, ones = np.flatnonzero(places >= 0), np.ones(len(places))
        return [Rows(rows, places[rows], ones, np.inf * ones, says, "one user", by_user=True)]


@dataclass(frozen=True)
class Weights(Rule):
    """Each user's values count so many times [N]."""

    title, keeps_values = "weights", False
    weights: np.ndarray

    def scaled(self, gains: np.ndarray, users: np.ndarray) -> np.ndarray:
        return gains * self.weights[users]


class Previous(Rule):
    """Dropping one of these pairs has a `cost`, which is to say that keeping it gains as much."""

    title = "previous"

    def __init__(self, pairs: Allocation, cost: float) -> None:
        self.names, self.cost, self.keeps_values = pairs, cost, not cost

    def bonus(self, pairs: Allocation) -> np.ndarray:
        return self.cost * self.preferred(pairs)

    def preferred(self, pairs: Allocation) -> np.ndarray:
        return places_among(self.names, pairs) >= 0


@dataclass(frozen=True)
class Closable(Rule):
    """Each of these `items` [C] gets its minimum [C] of seats, or nobody. A switch says that it is open."""

    title = "closable"
    items: np.ndarray
    minimums: np.ndarray
    capacities: np.ndarray
    sizes: np.ndarray
    item_ids: Ids

    def switches(self, allocated: Allocation) -> np.ndarray:
        return np.isin(self.items, allocated.items)

    def rows(self, pairs: Allocation) -> list[Rows]:
        columns, count = np.flatnonzero(np.isin(pairs.items, self.items)), len(self.items)
        of_pairs, each = np.searchsorted(self.items, pairs.items[columns]), np.arange(count)
        seats = self.sizes[pairs.users[columns]]

        def says(place: int) -> str:
            return f"item {self.item_ids[self.items[place]]!r} takes at least {self.minimums[place]:,} or nobody"

        def if_open(bounds: np.ndarray, low: float, high: float) -> Rows:
            entries = np.append(of_pairs, each), np.append(columns, len(pairs.users) + each)
            limits, coefficients = (np.full(count, low), np.full(count, high)), np.append(seats, -bounds)
            return Rows(*entries, *limits, lambda row, _: says(row), "some users", coefficients=coefficients)

        # A row for each pair makes the relaxation far tighter than the items' own rows do.
        each_pair = Rows(
            np.tile(np.arange(len(columns)), 2),
            np.append(columns, len(pairs.users) + of_pairs),
            np.full(len(columns), -np.inf),
            np.zeros(len(columns)),
            lambda row, _: says(of_pairs[row]),
            "some users",
            coefficients=np.repeat([1, -1], len(columns)),
        )
        capacities = np.minimum(self.capacities, np.bincount(of_pairs, seats, count))
        return [if_open(self.minimums, 0, np.inf), if_open(capacities, -np.inf, 0), each_pair]


class Together(Rule):
    """The users of each group get the same items."""

    title = "together"

    def __init__(self, groups: Sequence[np.ndarray], user_ids: Ids) -> None:
        self._links, self._ids = np.array([link for group in groups for link in pairwise(group)]), user_ids
        self.concerns = self._links.ravel()

    def rows(self, pairs: Allocation) -> list[Rows]:
        """For each link of two users and each item that either may have, one's pair less the other's is 0."""
        ends, columns = spans(*(np.searchsorted(pairs.users, self.concerns, side) for side in ("left", "right")))
        keys, rows = np.unique(ends // 2 << 32 | pairs.items[columns], return_inverse=True)

        def says(row: int, upper: bool) -> str:
            first, second = (self._ids[user] for user in self._links[keys[row] >> 32])
            return f"users {first!r} and {second!r} stay together"

        zeros = np.zeros(len(keys))
        return [Rows(rows, columns, zeros, zeros, says, "some users", coefficients=1 - 2 * (ends % 2))]
