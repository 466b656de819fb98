"""A round of the paper's size is one table of users by seats, which SciPy solves before the loop would start."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ilap_torch.core.compiling import compiled
from ilap_torch.market._allocation import Allocation
from ilap_torch.market.problem import AnyValues, Cleared, Market, eligible_rows

# This works in floats, so it is only for values near the reward scale 0..1. Rounding is this share of the greatest.
_LARGEST = 1024
_ROUNDING = 1e-13


def solve_table(values: AnyValues, market: Market, generator: np.random.Generator) -> Cleared | None:
    """Solve a market that `is_small_assignment`, with the lowest prices.

    Return None if those prices do not prove the allocation.
    """
    # Users and seats are in a random order, or the first would win every tie.
    order = generator.permutation(market.active)
    capacities = market.seats
    seats = generator.permutation(np.arange(len(capacities)).repeat(capacities))
    rows = np.maximum(eligible_rows(values, market), 0, dtype=np.float64)
    largest = rows.max()
    if not largest <= _LARGEST:
        return None
    users, chairs = linear_sum_assignment(rows.take(order, 0).take(seats, 1), maximize=True)
    held = np.full(len(rows), -1)
    prices = np.zeros(len(capacities))
    held[order[users]] = seats[chairs]
    if not _raise_prices(rows, held, capacities, prices, _ROUNDING * largest):
        return None
    return Cleared(Allocation(market.demands.nonzero()[0][held >= 0], held[held >= 0]), prices, warm_start=prices)


@compiled("(f8[:, ::1], i8[::1], i8[::1], f8[::1], f8)")
def _raise_prices(rows: np.ndarray, held: np.ndarray, left: np.ndarray, prices: np.ndarray, tolerance: float) -> bool:
    """Raise the prices until nobody envies, by Bellman-Ford.

    Pairs worth nothing are dropped; the others use up the seats `left`.
    """
    surpluses = np.full(len(held), np.inf)
    changed = True
    for user, item in enumerate(held):
        if item >= 0 and rows[user, item] > 0:
            held[user] = item
        else:
            held[user] = -1
        left[item] -= held[user] >= 0
    for _ in range(len(prices) + 2):
        changed = False
        for user, item in enumerate(held):
            surplus = rows[user, item] - prices[item] if item >= 0 else 0.0
            if surplus < surpluses[user] - tolerance:
                surpluses[user] = surplus
                changed = True
                for other in range(len(prices)):
                    bid = rows[user, other] - surplus
                    if bid > prices[other] + tolerance:
                        prices[other] = bid
        if not changed:
            return bool(surpluses.min() >= -tolerance and not (prices * left).any())
    return False
