"""This module holds bounds on how many pairs a group of users has with a group of items.

Capacities and demands are such bounds too.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.memory import require_memory
from ilap_torch.market._allocation import Allocation, spans
from ilap_torch.market.rules._rule import Rents, Rows, Rule

# A row's bounds, its node and its arc.
_ROW_BYTES = 150


@dataclass(frozen=True)
class Grouping:
    """These are the groups of one `side`'s ids: all together, each on its own, or by `members` [ids, groups].

    Groups have `labels`, which may be of a `kind` such as "teacher".
    """

    side: str
    labels: Sequence[Hashable] | None = None
    members: csr_array | None = None
    kind: str | None = None

    def __len__(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def is_each(self) -> bool:
        return self.labels is not None and self.members is None

    def name(self, group: int) -> str:
        assert self.labels is not None
        label = repr(self.labels[group])
        if self.is_each:
            return f"{self.side} {label}"
        return f"the {self.side}s of {self.kind or 'group'} {label}"

    def title(self) -> str:
        if self.kind:
            return f"each {self.kind}"
        if self.members is None:
            return f"each {self.side}"
        return f"each {self.side} group"

    def of(self, ids: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
        """Return for each membership of these ids [K] the id's place among them, and the group."""
        if self.members is None:
            if self.labels is None:
                return slice(None), np.zeros_like(ids)
            return slice(None), ids
        if self._has_one_each:
            return slice(None), self.members.indices[ids].astype(np.int64)
        places, groups = self.members[ids].tocoo().coords
        return places, groups.astype(np.int64)

    def spread(self, table: np.ndarray) -> np.ndarray:
        """Return, for each id, the sum of its groups' columns of the table. One stands for all that are alike."""
        return table if self.members is None else table @ self.members.T

    @cached_property
    def _has_one_each(self) -> bool:
        return self.members is not None and bool((np.diff(self.members.indptr) == 1).all())


class Counts(Rule):
    """For each group of `users` and each of `items`, between `low` and `high` pairs.

    The bounds broadcast to [user groups, item groups], and a row's key is its flat place there. With `sizes` [N], each
    pair counts as its user's size. `nouns` are what the bounds are called, if anything.
    """

    def __init__(
        self,
        title: str,
        users: Grouping,
        items: Grouping,
        low: np.ndarray,
        high: np.ndarray,
        sizes: np.ndarray | None = None,
        nouns: tuple[str, str] | None = None,
    ) -> None:
        self.title = title
        self.users = users
        self.items = items
        self.shape = len(users), len(items)
        self.low = low
        self.high = high
        self._sizes = sizes
        self._nouns = nouns
        if users.labels is None:
            self.scope = "all users"
        elif users.is_each:
            self.scope = "one user"
        self.by_user = users.is_each or (items.labels is None and users.labels is not None)
        self.is_count = sizes is None
        self.compels = bool(low.any())

    def rows(self, pairs: Allocation) -> Rows:
        of_users, user_groups = self.users.of(pairs.users)
        of_items, item_groups = self.items.of(pairs.items[of_users])
        columns = np.arange(len(pairs.users))[of_users][of_items]
        rows = user_groups[of_items] * self.shape[1] + item_groups
        count = self.shape[0] * self.shape[1]
        if count <= 4 * len(rows) or min(self.shape) <= 1 or self.compels:
            require_memory(count * _ROW_BYTES, f"The {count:,} bounds of {self.title}", "Use fewer groups.")
            keys = np.arange(count)
        else:
            # Groups that share no pair need no row.
            keys, rows = np.unique(rows, return_inverse=True)
        coefficients = None
        if self._sizes is not None:
            coefficients = self._sizes[pairs.users[columns]]
        return Rows(rows, columns, keys, _at(self.low, keys), _at(self.high, keys), coefficients)

    def says(self, key: int, upper: bool) -> str:
        sides = zip((self.users, self.items), divmod(key, self.shape[1]), strict=True)
        who = " in ".join(side.name(group) for side, group in sides if side.labels is not None) or "everybody together"
        [bound] = _at(self.high if upper else self.low, np.array([key]))
        if self._nouns:
            return f"{who} has a {self._nouns[upper]} of {bound:,.0f}"
        return f"at {'most' if upper else 'least'} {bound:,.0f} for {who}"

    def charges(self, rents: Rents, users: np.ndarray) -> np.ndarray:
        memberships, groups = self.users.of(users)
        groups, rows = np.unique(groups, return_inverse=True)
        width = self.shape[1]
        numbers, places = spans(*np.searchsorted(rents.keys, [groups * width, (groups + 1) * width]))
        table = np.zeros((len(groups), width))
        table[numbers, rents.keys[places] % width] = rents.duals[places]
        owners = np.arange(len(users))[memberships]
        members = csr_array((np.ones(len(rows)), (owners, rows)), shape=(len(users), len(groups)))
        return members @ self.items.spread(table)


def _at(bounds: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the bounds of these rows. There is one for all, or one for each."""
    if bounds.size == 1:
        return np.full(len(keys), bounds.item())
    return bounds.ravel()[keys]
