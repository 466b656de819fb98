"""Bounds on how many pairs a group of users has with a group of items. Capacities and demands are such bounds too."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.memory import require_memory
from ilap_torch.market.problem import Allocation
from ilap_torch.market.rules._rule import Rows, Rule

# A row's bounds, its node and its arc.
_ROW_BYTES = 150


@dataclass(frozen=True)
class Grouping:
    """The groups of one `side`'s ids: all together, each on its own, or by `members` [ids, groups].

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
        return f"{self.side} {label}" if self.is_each else f"the {self.side}s of {self.kind or 'group'} {label}"

    def title(self) -> str:
        return f"each {self.kind or self.side}" + " group" * (self.members is not None and not self.kind)

    def of(self, ids: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray]:
        """For each membership of these ids [K], the id's place among them and the group."""
        if self.members is None:
            return slice(None), np.zeros_like(ids) if self.labels is None else ids
        if self._has_one_each:
            return slice(None), self.members.indices[ids].astype(np.int64)
        places, groups = self.members[ids].tocoo().coords
        return places, groups.astype(np.int64)

    def spread(self, table: np.ndarray | csr_array, ids: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For each of these ids, the sum of its groups' rows of the table. One row stands for all if they are alike."""
        if self.labels is not None:
            table = table[ids] if self.members is None else self.members[ids] @ table
        return table if isinstance(table, np.ndarray) else table.toarray()

    @cached_property
    def _has_one_each(self) -> bool:
        return self.members is not None and bool((np.diff(self.members.indptr) == 1).all())


@dataclass(frozen=True)
class Counts(Rule):
    """For each group of `users` and each of `items`, between `low` and `high` pairs.

    The bounds broadcast to [user groups, item groups]. With `sizes` [N], each pair counts as its user's size.
    `nouns` are what the bounds are called, if anything.
    """

    title: str
    users: Grouping
    items: Grouping
    low: np.ndarray
    high: np.ndarray
    sizes: np.ndarray | None = None
    nouns: tuple[str, str] | None = None

    def rows(self, pairs: Allocation) -> list[Rows]:
        shape, (of_users, user_groups) = (len(self.users), len(self.items)), self.users.of(pairs.users)
        of_items, item_groups = self.items.of(pairs.items[of_users])
        columns, count = np.arange(len(pairs.users), dtype=np.int32)[of_users][of_items], shape[0] * shape[1]
        rows = item_groups if shape[0] == 1 else user_groups[of_items]
        if min(shape) > 1:
            rows = rows * shape[1] + item_groups
        if count <= 4 * len(rows) or min(shape) <= 1 or self.low.any():
            require_memory(count * _ROW_BYTES, f"The {count:,} bounds of {self.title}", "Use fewer groups.")
            keys = np.arange(count)
        else:
            # Groups that share no pair need no row.
            keys, rows = np.unique(rows, return_inverse=True)
        groups = np.divmod(keys, max(shape[1], 1))
        low, high = (np.broadcast_to(bound, shape)[groups] for bound in (self.low, self.high))
        return [
            Rows(
                rows,
                columns,
                low,
                high,
                lambda row, upper: self._says(groups[0][row], groups[1][row], (low, high)[upper][row], upper),
                "one user" if self.users.is_each else "all users" if self.users.labels is None else "some users",
                by_user=self.users.is_each or (self.items.labels is None and self.users.labels is not None),
                coefficients=None if self.sizes is None else self.sizes[pairs.users[columns]],
                charges=partial(self._charges, groups),
            )
        ]

    def _says(self, of_users: int, of_items: int, bound: float, upper: bool) -> str:
        sides = (self.users, of_users), (self.items, of_items)
        who = " in ".join(side.name(group) for side, group in sides if side.labels is not None) or "everybody together"
        if self.nouns:
            return f"{who} has a {self.nouns[upper]} of {bound:,.0f}"
        return f"at {'most' if upper else 'least'} {bound:,.0f} for {who}"

    def _charges(self, groups: tuple[np.ndarray, np.ndarray], duals: np.ndarray, users: np.ndarray) -> np.ndarray:
        shape = len(self.users), len(self.items)
        table = duals.reshape(shape) if len(duals) == shape[0] * shape[1] else csr_array((duals, groups), shape=shape)
        return self.items.spread(self.users.spread(table, users).T).T
