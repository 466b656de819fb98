"""The lowest and the highest prices that make an optimal allocation stable.

Given the allocation, stability is a system of difference constraints, solved here by Bellman-Ford.
Values are minus infinity where a pair is not eligible, and every user has a demand.
"""

import numpy as np

from ilap_torch.market._market import Allocation


def lowest_prices(
    values: np.ndarray, demands: np.ndarray, allocation: Allocation, tolerance: float, start: np.ndarray | None = None
) -> np.ndarray:
    """Raise prices from `start`, or zero, until nobody prefers an item that they do not hold."""
    others = _without(values, allocation)
    held = values[allocation]
    satisfied = np.bincount(allocation.users, minlength=len(demands)) >= demands
    prices = np.zeros(values.shape[1]) if start is None else start
    checked = np.full(len(demands), np.inf)
    for _ in range(len(prices) + 2):
        # What a user would give up to take another item: the worst one held, or nothing.
        stake = np.where(satisfied, np.inf, 0)
        np.minimum.at(stake, allocation.users, held - prices[allocation.items])
        changed = np.flatnonzero(stake < checked - tolerance)
        if not changed.size:
            break
        checked[changed] = stake[changed]
        bids = others[changed]
        bids -= np.maximum(stake[changed, None], 0)
        prices = np.maximum(prices, bids.max(axis=0))
    return prices


def highest_prices(
    values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, allocation: Allocation, tolerance: float
) -> np.ndarray:
    """Lower prices until everybody prefers what they hold."""
    others = _without(values, allocation)
    held = values[allocation]
    sold_out = np.bincount(allocation.items, minlength=len(capacities)) >= capacities
    prices = np.where(sold_out, np.inf, 0)
    for _ in range(len(prices) + 2):
        alternative = (others - prices).max(axis=1, initial=0)
        before = prices.copy()
        np.minimum.at(prices, allocation.items, held - alternative[allocation.users])
        if not (prices < before - tolerance).any():
            break
    # An item without capacity has no highest price. It gets the lowest that turns everybody away.
    start = np.where(capacities > 0, np.maximum(prices, 0), 0)
    return lowest_prices(values, demands, allocation, tolerance, start)


def _without(values: np.ndarray, allocation: Allocation) -> np.ndarray:
    others = values.copy()
    others[allocation] = -np.inf
    return others
