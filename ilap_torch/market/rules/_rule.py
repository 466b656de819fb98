"""What a rule is: rows of a linear program over some pairs, and perhaps a change to what the pairs gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csc_array, hstack, vstack

from ilap_torch.market.problem import Allocation

NO_PAIRS = Allocation(np.zeros(0, np.int64), np.zeros(0, np.int64))


class Rows(NamedTuple):
    """low <= A x <= high [R], where x says which of K pairs are allocated, and then which switches are on.

    Attributes:
        rows, columns, coefficients: A's entries [E]. Coefficients of None are all 1.
        says: a row's upper or else its lower bound, in the caller's own ids and labels.
        scope: "all users" alike meet these rows, so their duals are part of the items' prices. Or each row concerns
            "one user", or "some users".
        by_user: whether the rows would nest with the users' demands, rather than with the items' capacities.
        charges: from the duals [R], what each pair of some users [n] pays, as an array that broadcasts to [n, M].
            None if the rows hold only pairs that the rule `names`.
    """

    rows: np.ndarray
    columns: np.ndarray
    low: np.ndarray
    high: np.ndarray
    says: Callable[[int, bool], str]
    scope: Literal["all users", "one user", "some users"]
    by_user: bool = False
    coefficients: np.ndarray | None = None
    charges: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class Rule:
    """A subclass writes what it needs of these. `pairs` are sorted by user and then by item."""

    # What messages call it.
    title: str
    # The pairs that it concerns one by one, which are listed however large the market.
    names: Allocation = NO_PAIRS
    # Users on whose pairs its rows would show, if that is not all of them.
    concerns: np.ndarray = NO_PAIRS.users
    # Whether users' gains stay their values.
    keeps_values = True

    def rows(self, pairs: Allocation) -> list[Rows]:
        return []

    def is_kept_by(self, allocated: Allocation) -> bool:
        """Say whether these pairs keep all its rows. The sums are whole numbers that float64 holds exactly."""
        variables = np.append(np.ones(len(allocated.users)), self.switches(allocated))
        for rows in self.rows(allocated):
            coefficients = 1 if rows.coefficients is None else rows.coefficients
            counts = np.bincount(rows.rows, coefficients * variables[rows.columns], len(rows.low))
            if (counts < rows.low).any() or (counts > rows.high).any():
                return False
        return True

    def switches(self, allocated: Allocation) -> np.ndarray:
        """Its further variables of 0 or 1, as they are when these pairs are allocated."""
        return np.zeros(0)

    def scaled(self, gains: np.ndarray, users: np.ndarray) -> np.ndarray:
        """What the `gains` of these users count for. The two broadcast."""
        return gains

    def bonus(self, pairs: Allocation) -> np.ndarray | float:
        """What is added to the gains [K] of the pairs that it names."""
        return 0.0

    def preferred(self, pairs: Allocation) -> np.ndarray | None:
        """Which of the pairs that it names [K] are to win where allocations tie."""
        return None


@dataclass(frozen=True)
class Rules:
    """All that a market must keep to, its capacities and demands first. The others are as in `solve_market`."""

    rules: tuple[Rule, ...]
    sizes: np.ndarray
    fair: bool = False
    time_limit: float = 60.0
    unlisted: float | None = None


class Program:
    """The rows that some `rules` state for some `pairs`, numbered one after another."""

    def __init__(self, rules: Sequence[Rule], pairs: Allocation) -> None:
        self.rules, self.pairs, self.size = rules, pairs, len(pairs.users)
        self._by_rule = [rule.rows(pairs) for rule in rules]
        self.blocks = [rows for each in self._by_rule for rows in each]
        self.lengths = [len(rows.low) for rows in self.blocks]
        self.firsts = np.cumsum([0, *self.lengths])
        self.low = np.concatenate([rows.low for rows in self.blocks])
        self.high = np.concatenate([rows.high for rows in self.blocks])

    def in_scope(self, scope: str) -> np.ndarray:
        """Which rows [R] have this scope."""
        return np.repeat([rows.scope == scope for rows in self.blocks], self.lengths)

    def rule_of(self, row: int) -> Rule:
        return [rule for rule, each in zip(self.rules, self._by_rule, strict=True) for _ in each][self._block(row)]

    def says(self, row: int, upper: bool) -> str:
        block = self._block(row)
        return self.blocks[block].says(row - int(self.firsts[block]), upper)

    def charges(self, duals: np.ndarray, users: np.ndarray, scope: str | None = None) -> list[np.ndarray]:
        """Terms that add up to what these users' pairs [n, M] pay at the `duals` [R], to all rows or to one scope's."""
        blocks = zip(self.blocks, np.split(duals, self.firsts[1:-1]), strict=True)
        return [
            rows.charges(theirs, users)
            for rows, theirs in blocks
            if rows.charges and scope in (None, rows.scope) and theirs.any()
        ]

    def variables(self, allocated: Allocation) -> np.ndarray:
        """x [K + switches] when these pairs are allocated."""
        held = places_among(allocated, self.pairs) >= 0
        return np.concatenate([held, *(rule.switches(allocated) for rule in self.rules)], dtype=np.float64)

    def matrix(self) -> csc_array:
        """A [R, K + switches]."""
        parts = []
        for rule, blocks in zip(self.rules, self._by_rule, strict=True):
            width = self.size + len(rule.switches(NO_PAIRS))
            parts += [vstack([_matrix(rows, width) for rows in blocks], format="csc")] if blocks else []
        switches = block_diag([part[:, self.size :] for part in parts])
        return csc_array(hstack([vstack([part[:, : self.size] for part in parts]), switches]))

    def _block(self, row: int) -> int:
        return int(np.searchsorted(self.firsts, row, "right")) - 1


def _matrix(rows: Rows, width: int) -> csc_array:
    coefficients = np.ones(len(rows.rows)) if rows.coefficients is None else rows.coefficients
    return csc_array((coefficients, (rows.rows, rows.columns)), shape=(len(rows.low), width), dtype=np.float64)


class Solution(NamedTuple):
    """A back end's answer: which pairs are `taken` [K], and the rows' `duals` [R], unless it has none.

    A dual is positive at an upper bound. `tie_duals` are those of the first tie-break, if it needed any. The optimum is
    at most the share `gap` better. A relaxation's `taken` are fractions.
    """

    taken: np.ndarray
    duals: np.ndarray | None = None
    tie_duals: np.ndarray | None = None
    gap: float = 0.0


def places_among(pairs: Allocation, wanted: Allocation) -> np.ndarray:
    """Where each wanted pair is among the sorted `pairs`, or -1."""
    keys, wanted_keys = (np.asarray(each.users, np.int64) << 32 | each.items for each in (pairs, wanted))
    places = np.searchsorted(keys, wanted_keys)
    return np.where(np.append(keys, -1)[places] == wanted_keys, places, -1)


def distinct_pairs(users: np.ndarray, items: np.ndarray) -> Allocation:
    """Sorted, and each once."""
    keys = np.unique(users << 32 | items)
    return Allocation(keys >> 32, keys & 2**32 - 1)


def spans(firsts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every place in these ranges, the range's number and the place."""
    numbers = np.repeat(np.arange(len(firsts)), ends - firsts)
    return numbers, np.arange(len(numbers)) + (ends - np.cumsum(ends - firsts))[numbers]
