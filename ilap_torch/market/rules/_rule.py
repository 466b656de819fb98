"""A rule is some rows of a linear program over some pairs."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from ilap_torch.market._allocation import NO_PAIRS, Allocation, places_in


class Rows(NamedTuple):
    """Rows say that low <= A x <= high [R], where x says which of K pairs are allocated, and which switches are on.

    Attributes:
        rows, columns, coefficients: A's entries [E]. Coefficients of None are all 1.
        keys: a number for each row [R] that is the same whatever the pairs. In a network they ascend.
    """

    rows: np.ndarray
    columns: np.ndarray
    keys: np.ndarray
    low: np.ndarray
    high: np.ndarray
    coefficients: np.ndarray | None = None


class Rents(NamedTuple):
    """These are the `duals` of a rule's rows with these ascending `keys`.

    The others' are 0. A full row's dual is positive.
    """

    keys: np.ndarray
    duals: np.ndarray

    def at(self, keys: np.ndarray) -> np.ndarray:
        return np.append(self.duals, 0)[places_in(self.keys, keys)]


class Rule(ABC):
    """A subclass writes `rows` and `says`, and what else it needs. Users are numbered through all processes.

    Attributes:
        title: what messages call it.
        scope: "all users" alike meet its rows, which are then the same for any pairs, and whose duals are part of the
            items' prices. Or each row concerns "one user", or "some users".
        by_user: whether its rows would nest with the users' demands, rather than with the items' capacities.
        is_count: whether its rows only count pairs, so that they may be part of a network.
        compels: whether it may need a pair that is worth nothing.
        names: the pairs that it concerns one by one, which are listed however large the market.
        concerns: users on whose pairs its rows would show, if that is not all of them.
    """

    title: str
    scope: Literal["all users", "one user", "some users"] = "some users"
    by_user = False
    is_count = True
    compels = False
    names: Allocation = NO_PAIRS
    concerns: np.ndarray = NO_PAIRS.users

    @property
    def is_shared(self) -> bool:
        return self.scope == "all users"

    @abstractmethod
    def rows(self, pairs: Allocation) -> Rows:
        """State the rows for these pairs. They are sorted by user unless the rule `is_count`."""

    @abstractmethod
    def says(self, key: int, upper: bool) -> str:
        """Put a row's upper or else its lower bound in words, with the caller's own ids and labels."""

    def charges(self, rents: Rents, users: np.ndarray) -> np.ndarray | None:
        """Return what each pair of these users [n] pays to its rows, as an array that broadcasts to [n, M].

        A large market finds the pairs that it lacks by this. It is None if the rows hold only pairs that it `names`.
        """
        return None

    def switches(self, allocated: Allocation) -> np.ndarray:
        """Return its further variables of 0 or 1, as they are when these pairs are allocated."""
        return np.zeros(0)

    def rows_by_item(self, items: int) -> Rows:
        """State the rows of a rule that all users share, with a column for each item."""
        return self.rows(Allocation(np.zeros(items, np.int64), np.arange(items)))

    def charged(self, rents: Rents, pairs: Allocation) -> np.ndarray:
        """Return what each of these pairs [K] pays to its rows."""
        rows = self.rows(pairs)
        return np.bincount(rows.columns, rents.at(rows.keys)[rows.rows], len(pairs.users))

    def is_kept_by(self, allocated: Allocation) -> bool:
        """Say whether these pairs keep all its rows. The sums are whole numbers that float64 holds exactly."""
        rows = self.rows(allocated)
        variables = np.append(np.ones(len(allocated.users)), self.switches(allocated))
        coefficients = 1 if rows.coefficients is None else rows.coefficients
        counts = np.bincount(rows.rows, coefficients * variables[rows.columns], len(rows.keys))
        return bool(((rows.low <= counts) & (counts <= rows.high)).all())
