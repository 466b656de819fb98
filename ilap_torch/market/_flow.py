"""Any demands and sizes, as a flow over the few pairs that can matter."""

import numpy as np

from ilap_torch.market._circulation import balance_flow
from ilap_torch.market._market import Allocation
from ilap_torch.market._smoothing import thresholds

# Values of at most 1 become whole numbers whose sums stay exact in a float64.
_GRID = 2.0**46
# Pairs within this many price errors of a user's choice are candidates.
_MARGIN = 4
_CANDIDATES_PER_USER = 48
# The margin widens only while there are fewer candidates than this for each unit of demand.
_SPARSE = 2


def route_flow(
    values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, prices: np.ndarray, accuracy: float
) -> Allocation:
    """An optimal allocation: solve on candidate pairs, add those that the duals call for, and repeat.

    The nodes are the users, the items and one hub. Flow runs from the hub to a user, an item and back.
    """
    n_users, n_items = values.shape
    hub = n_users + n_items
    margin, breadth = _MARGIN * accuracy, _CANDIDATES_PER_USER
    reach = margin / 2
    surplus = values - prices
    pairs = _candidates(surplus, thresholds(surplus, demands) - margin, demands + breadth)
    taken = np.zeros(len(pairs), dtype=np.int64)
    whole_prices = np.rint(prices * _GRID)
    while True:
        users, items = np.divmod(pairs, n_items)
        gains = np.rint(np.maximum(values[users, items], -1) * _GRID)
        taken, utilities = _choose(users, gains - whole_prices[items], taken, demands)
        served = np.bincount(users, taken, n_users)
        sold = np.minimum(np.bincount(items, taken, n_items), capacities)
        flow, potentials, balanced = balance_flow(
            tails=np.concatenate([users, np.full(n_users, hub), n_users + np.arange(n_items)]),
            heads=np.concatenate([n_users + items, np.arange(n_users), np.full(n_items, hub)]),
            costs=np.concatenate([-gains, np.zeros(hub)]),
            limits=np.concatenate([np.ones_like(users), demands, capacities]),
            flow=np.concatenate([taken, served, sold]).astype(np.int64),
            potentials=np.concatenate([utilities, -whole_prices, [0]]),
            reach=np.ceil(reach * _GRID),
        )
        taken = flow[: len(pairs)]
        potentials -= potentials[hub]
        utilities, whole_prices = np.maximum(potentials[:n_users], 0), np.maximum(-potentials[n_users:hub], 0)

        np.subtract(values, whole_prices / _GRID, out=surplus)
        surplus[users, items] = -np.inf
        if balanced and (surplus.max(axis=1) * _GRID <= utilities + 1).all():
            return Allocation(users[taken > 0], items[taken > 0])
        # Widening the search each time bounds the number of passes.
        reach, breadth = min(2 * reach, 2), 2 * breadth
        # A few prices far off need a longer reach, not more candidates for every user.
        if len(pairs) < _SPARSE * demands.sum():
            margin = min(2 * margin, 2)
        fresh = _candidates(surplus, utilities / _GRID - margin, demands + breadth)
        pairs = np.concatenate([pairs, fresh])
        order = np.argsort(pairs)
        pairs, taken = pairs[order], np.pad(taken, (0, len(fresh)))[order]


def _candidates(surplus: np.ndarray, cutoffs: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Flat indices of the pairs above each user's cutoff. Where there are too many, a sample of them."""
    pairs = np.flatnonzero(surplus >= cutoffs[:, None])
    users = pairs // surplus.shape[1]
    share = wanted / np.maximum(np.bincount(users, minlength=len(wanted)), 1)
    return pairs[np.random.default_rng(len(pairs)).random(len(pairs)) < share[users]]


def _choose(
    users: np.ndarray, surplus: np.ndarray, held: np.ndarray, demands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's best candidates, keeping held ones in a tie, and the utilities that support them."""
    order = np.lexsort((-held, -surplus, users))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(users, users)
    taken = (rank < demands[users]) & (surplus > 0)
    last = taken & (rank == demands[users] - 1)
    return taken.astype(np.int64), np.bincount(users[last], surplus[last], len(demands))
