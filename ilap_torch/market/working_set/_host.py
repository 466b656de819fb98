"""The working sets of markets that are held whole on the host. They need no torch."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.problem import Allocation, Duals, Limits, Market, Stated, Subproblem, require_sound

if TYPE_CHECKING:
    from ilap_torch.matrices import LazyMatrix

Listed = tuple[np.ndarray, np.ndarray, np.ndarray]
# Lowest prices are set by bids that lose, so an item needs more spare pairs than a user does.
_MORE_BIDS = 5


def eligible_rows(values: "Stated | LazyMatrix", market: Market) -> np.ndarray:
    """The rows [n, M] of the users with demand, with minus infinity for the pairs that are not eligible."""
    active = np.flatnonzero(market.demands)
    if isinstance(values, np.ndarray):
        rows = values[active] if market.eligible is None else np.where(market.eligible[active], values[active], -np.inf)
    else:
        from ilap_torch.core.devices import to_device, to_host
        from ilap_torch.market._matrices import as_matrix, masked
        from ilap_torch.matrices import Dense

        matrix = masked(as_matrix(values), market)
        if isinstance(matrix, Dense) and len(active) == matrix.shape[0]:
            rows = to_host(matrix.values.detach())
        else:
            rows = to_host(next(matrix.blocks([to_device(active, matrix)])))
    require_sound(rows.max(initial=0) < np.inf)
    return np.ascontiguousarray(rows)


def eligible_pairs(values: "Stated | LazyMatrix", market: Market) -> Listed:
    """The users, items and values [K] of the eligible pairs of the users with demand, in order of user."""
    if isinstance(values, csr_array):
        users = np.arange(values.shape[0]).repeat(np.diff(values.indptr))
        kept = (values.data > -np.inf) & (market.demands > 0)[users]
        return _only(kept, users, values.indices, values.data)
    rows = eligible_rows(values, market)
    users, items = np.nonzero(rows > -np.inf)
    return np.flatnonzero(market.demands)[users], items, rows[users, items].astype(np.float64)


def _only(kept: np.ndarray, users: np.ndarray, items: np.ndarray, values: np.ndarray) -> Listed:
    return (users, items, values) if kept.all() else (users[kept], items[kept], values[kept])


class AllPairs:
    """A working set of all these pairs [K], which are in order of user."""

    def __init__(self, users: np.ndarray, items: np.ndarray, values: np.ndarray, market: Market) -> None:
        self._eligible, self._market = (users, items, values), market
        self._users, self._items, self._values = _only(values > market.floors[items], users, items, values)
        self._held = np.zeros(len(self._users), dtype=bool)

    def subproblem(self) -> Subproblem:
        starts = np.searchsorted(self._users, np.arange(len(self._market.demands) + 1))
        counts, sold = np.diff(starts), np.zeros_like(self._market.capacities)
        # One more than can be met, so that a user who has everything would still take more.
        demands = np.minimum(self._market.demands, counts + 1)[counts > 0]
        return Subproblem(starts[np.append(counts > 0, True)], self._items, self._values, self._held, demands, sold)

    def check(self, taken: np.ndarray, duals: Duals, limits: Limits) -> bool:
        self._held = taken
        return True

    def widen(self) -> bool:
        return False

    def add(self, pairs: Allocation) -> None:
        """They are all here already."""

    def allocation(self) -> Allocation:
        places = np.flatnonzero(self._held)
        return Allocation(self._users[places], self._items[places].astype(np.int64))

    def bids(self, prices: np.ndarray) -> np.ndarray:
        (users, items, values), bids = self._eligible, np.zeros(len(prices))
        np.maximum.at(bids, items, values - self._user_duals(prices, 0)[users])
        return bids

    def _user_duals(self, prices: np.ndarray, outside: float) -> np.ndarray:
        """What each user [N] would give up for another item: the least surplus held, or with room `outside`."""
        (users, items), demands = self.allocation(), self._market.demands
        duals = np.where(np.bincount(users, minlength=len(demands)) < demands, outside, np.inf)
        np.minimum.at(duals, users, self._values[self._held] - prices[items])
        return duals


class NearPairs(AllPairs):
    """A working set of the pairs of a block of `rows` [n, M] that are nearly tight at some `prices` [M].

    It starts with about so many `spare` pairs for each user and for each item, beyond those that they need.
    """

    def __init__(self, rows: np.ndarray, market: Market, prices: np.ndarray, spare: int) -> None:
        self._rows, self._market, self._prices, self._spare = rows, market, prices, spare
        self._active, self._floors, self._buffer = np.flatnonzero(market.demands), market.floors, np.empty_like(rows)
        self._keys, self._held = self._active[:0], np.zeros(0, bool)
        self._join(self._nearest())

    @profiled("check")
    def check(self, taken: np.ndarray, duals: Duals, limits: Limits) -> bool:
        """A pair that is within rounding of a violation counts as one, so that the answer is exact."""
        self._held, self._prices, rounding = taken, duals.prices, 4 * np.finfo(self._rows.dtype).eps
        errors = rounding * np.abs(duals.prices)
        least = self._user_duals(duals.prices + errors, duals.outside)[self._active, None]
        least = (least * (1 - rounding * np.sign(least))).astype(self._rows.dtype)
        violating = self._surpluses(duals.prices - errors) > least
        violating.ravel()[self._keys] = False
        # Where prices are far out, most violations would pass with them.
        if (count := np.count_nonzero(violating)) > len(self._keys):
            return not self.widen()
        return not (count and self._join(violating))

    def widen(self) -> bool:
        self._spare *= 2
        return self._join(self._nearest()) or self._join(np.ones(self._rows.shape, dtype=bool))

    def bids(self, prices: np.ndarray) -> np.ndarray:
        return (self._rows - self._user_duals(prices, 0)[self._active, None]).max(0, initial=0)

    def _surpluses(self, prices: np.ndarray) -> np.ndarray:
        asking = np.where(self._floors < np.inf, prices, np.inf).astype(self._rows.dtype)
        return np.subtract(self._rows, asking, out=self._buffer)

    @profiled("candidates")
    def _nearest(self) -> np.ndarray:
        """Which pairs [n, M] are among their user's best at the present prices, or among their item's best bids."""
        surplus, (users, items) = self._surpluses(self._prices), self._rows.shape
        demands, descending = self._market.demands[self._active].clip(max=items), np.sort(surplus, axis=1)[:, ::-1]
        last = np.column_stack([demands, demands + demands // 2 + self._spare]).clip(max=items) - 1
        marginal, cutoffs = np.take_along_axis(descending, last, axis=1).T[..., None]
        near = surplus >= cutoffs
        surplus -= marginal.clip(0)
        # An item's best bid in each of some groups of users. The middle one of those has about that many above it.
        groups = min(2 * (demands.sum() // items + self._spare + _MORE_BIDS), users)
        best = surplus[: users - users % groups].reshape(-1, groups, items).max(0)
        return near | (surplus >= np.sort(best, axis=0)[groups // 2])

    def _join(self, chosen: np.ndarray) -> bool:
        """Add the `chosen` pairs [n, M]. Returns whether any is new and of use."""
        chosen.ravel()[self._keys] = True
        held, keys = self._keys[self._held], np.flatnonzero(chosen)
        rows, values = keys // chosen.shape[1], self._rows.take(keys).astype(np.float64)
        items = keys - rows * chosen.shape[1]
        if not (useful := values > self._floors[items]).all():
            keys, rows, items, values = keys[useful], rows[useful], items[useful], values[useful]
        grown, self._held = len(keys) > len(self._keys), np.zeros(len(keys), dtype=bool)
        self._keys, self._users, self._items, self._values = keys, self._active[rows], items, values
        self._held[np.searchsorted(keys, held)] = True
        return grown
