"""The estimate shares out a bound on a group of items among those items, so that each has its own.

At an equilibrium, the items of a full group that have room all cost the same. So each item's share is its load at a
common price, which is found from the loads and their slopes. Nested groups are shared out from the innermost on (Vidal,
Gribel and Jaillet, "Separable convex optimization with nested lower and upper constraints", 2019).
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.market._allocation import spans
from ilap_torch.market._arrays import Array
from ilap_torch.market.problem import Market

# The common price is found to about the precision of float32.
_HALVINGS = 30


class Groups(NamedTuple):
    """Group g, from the smallest on, has the `members` from `starts[g]` up to `starts[g + 1]`, and `bounds` [2, G]."""

    starts: np.ndarray
    members: np.ndarray
    bounds: np.ndarray

    @classmethod
    def of(cls, market: Market, share: float = 1.0) -> "Groups | None":
        """Return those of the rules that all users share, if there are any, for this share of the users."""
        blocks = [rule.rows_by_item(len(market.capacities)) for rule in market.rules if rule.is_shared]
        if not blocks:
            return None
        firsts = np.cumsum([0, *(len(rows.keys) for rows in blocks)])
        groups = np.concatenate([rows.rows + first for rows, first in zip(blocks, firsts, strict=False)])
        members = np.concatenate([rows.columns for rows in blocks])[np.argsort(groups, stable=True)]
        bounds = np.concatenate([np.stack([rows.low, rows.high]) for rows in blocks], axis=1)
        sizes = np.bincount(groups, minlength=firsts[-1])
        order = np.argsort(sizes, stable=True)
        ends = sizes.cumsum()[order]
        places = spans(ends - sizes[order], ends)[1]
        return cls(np.append(0, sizes[order].cumsum()), members[places], share * bounds.take(order, axis=1))

    def tightened(self, bounds: np.ndarray, loads: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the items' `bounds` [2, M] as the groups leave them.

        The `loads` [M] are those at a price of zero, if each fell with the price by its slope [M].
        """
        bounds = bounds.astype(np.float64)
        _tighten(*self, loads.astype(np.float64), slopes.astype(np.float64), bounds)
        return bounds

    def in_proportion(self, bounds: np.ndarray) -> np.ndarray:
        """Return the items' `bounds` [2, M] with each group's shared out by their capacities."""
        return self.tightened(bounds, bounds[1], bounds[1] + 1e-9)


@njit
def _share_out(items: Array, total: float, loads: Array, slopes: Array, bounds: Array, side: int) -> None:
    """Set one side of these items' bounds to their loads at the common price at which those add up to the total."""
    low = np.inf
    high = -np.inf
    for item in items:
        low = min(low, (loads[item] - bounds[1, item]) / slopes[item])
        high = max(high, (loads[item] - bounds[0, item]) / slopes[item])
    for _ in range(_HALVINGS):
        price = (low + high) / 2
        sold = 0.0
        for item in items:
            sold += min(max(loads[item] - price * slopes[item], bounds[0, item]), bounds[1, item])
        if sold > total:
            low = price
        else:
            high = price
    for item in items:
        bounds[side, item] = min(max(loads[item] - low * slopes[item], bounds[0, item]), bounds[1, item])


@compiled("(i8[::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1])")
def _tighten(starts: Array, members: Array, limits: Array, loads: Array, slopes: Array, bounds: Array) -> None:
    for group in range(len(starts) - 1):
        items = members[starts[group] : starts[group + 1]]
        least = most = 0.0
        for item in items:
            least += bounds[0, item]
            most += bounds[1, item]
        if most > limits[1, group]:
            _share_out(items, limits[1, group], loads, slopes, bounds, 1)
        if least < limits[0, group]:
            _share_out(items, limits[0, group], loads, slopes, bounds, 0)
