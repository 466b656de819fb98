"""A tiny market with demands of one, solved whole on the host: that is over before lists would pay."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._market import Allocation, Market, require_sound
from ilap_torch.matrices import Matrix

# Users times seats.
_TINY = 120_000
# Rounding error, as a share of the greatest value.
_TOLERANCE = 1e-13


def solve_if_tiny(
    values: Matrix, market: Market, generator: np.random.Generator
) -> tuple[Allocation, np.ndarray] | None:
    """An optimal allocation and its lowest prices [M]. None if the market is not tiny, or they fail to prove it."""
    if market.demands.max() > 1 or market.active * len(market.capacities) > _TINY:
        return None
    # Users and seats are in a random order, or the first would win every tie.
    active, trimmed = market.shuffled(generator)
    capacities = trimmed.capacities
    if len(active) * capacities.sum() > _TINY:
        return None
    seats = generator.permutation(np.repeat(np.arange(len(capacities)), capacities))
    table = np.maximum(to_host(next(market.masked(values).blocks([to_device(active, values)]))), 0, dtype=np.float64)
    require_sound(table.max() < np.inf)
    users, chairs = linear_sum_assignment(table.take(seats, axis=1), maximize=True)
    order = np.argsort(active[users])
    order = order[table[users, seats[chairs]][order] > 0]
    users, items = users[order], seats[chairs[order]]
    prices = _lowest_prices(table, capacities, users, items)
    return None if prices is None else (Allocation(active[users], items), prices)


def _lowest_prices(
    values: np.ndarray, capacities: np.ndarray, users: np.ndarray, items: np.ndarray
) -> np.ndarray | None:
    """Raise the prices until nobody envies, by Bellman-Ford."""
    gains, tolerance = values[users, items], _TOLERANCE * values.max()
    prices = np.delete(values, users, axis=0).max(axis=0, initial=0)
    bidding = np.arange(len(users))
    for _ in range(len(capacities) + 1):
        stakes = gains[bidding] - prices[items[bidding]]
        bids = (values.take(users[bidding], axis=0) - stakes[:, None]).max(axis=0, initial=0)
        raised = bids > prices + tolerance
        prices[raised], bidding = bids[raised], np.flatnonzero(raised[items])
        if not len(bidding):
            unsold = np.bincount(items, minlength=len(prices)) < capacities
            certified = (prices[items] <= gains + tolerance).all() and not prices[unsold].any()
            return prices if certified else None
    return None
