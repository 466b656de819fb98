"""A tiny market with demands of one, solved whole on the host: that is over before lists would pay."""

import numpy as np
from scipy.optimize import linear_sum_assignment

# Rounding error, as a share of the greatest value.
_TOLERANCE = 1e-13


def solve_whole(
    values: np.ndarray, capacities: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The users and items of an optimal assignment, and its lowest prices [M]; None if those do not certify it."""
    values = np.maximum(values, 0, dtype=np.float64)
    if not (top := values.max()) < np.inf:
        raise FloatingPointError("The values to allocate on contain NaN or infinity.")
    seats = generator.permutation(np.repeat(np.arange(len(capacities)), np.minimum(capacities, len(values))))
    users, chairs = linear_sum_assignment(values.take(seats, axis=1), maximize=True)
    gains = values[users, seats[chairs]]
    users, items, gains = users[gains > 0], seats[chairs[gains > 0]], gains[gains > 0]

    # Bellman-Ford: raise the prices until nobody envies.
    prices, tolerance = np.delete(values, users, axis=0).max(axis=0, initial=0), _TOLERANCE * top
    bidding = np.arange(len(users))
    for _ in range(len(capacities) + 1):
        stakes = gains[bidding] - prices[items[bidding]]
        bids = (values.take(users[bidding], axis=0) - stakes[:, None]).max(axis=0, initial=0)
        raised = bids > prices + tolerance
        prices[raised], bidding = bids[raised], np.flatnonzero(raised[items])
        if not len(bidding):
            unsold = np.bincount(items, minlength=len(prices)) < capacities
            certified = (prices[items] <= gains + tolerance).all() and not prices[unsold].any()
            return (users, items, prices) if certified else None
    return None
