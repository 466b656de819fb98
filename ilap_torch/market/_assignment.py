"""Demands of one, as an assignment of users to seats."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ilap_torch.market._market import Allocation


def assign(values: np.ndarray, capacities: np.ndarray, prices: np.ndarray | None = None) -> Allocation:
    """An optimal allocation, but for pairs of no value. Prices near equilibrium shorten the search."""
    seats = np.repeat(np.arange(len(capacities)), capacities)
    # SciPy matches everybody it can, so a worthless pair must cost the same as staying out.
    costs = -np.maximum(values, 0)
    if prices is None:
        users, taken = linear_sum_assignment(costs.take(seats, axis=1))
        return Allocation(users, seats[taken])

    # In a square problem every seat is taken, so charging for seats leaves the optimum where it is.
    side = max(len(values), len(seats))
    square = np.zeros((side, side))
    square[: len(values), : len(seats)] = costs.take(seats, axis=1)
    square[:, : len(seats)] += prices[seats]
    users, taken = linear_sum_assignment(square)
    real = (users < len(values)) & (taken < len(seats))
    return Allocation(users[real], seats[taken[real]])
