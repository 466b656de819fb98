"""Demands of one, as an assignment of users to seats."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from ilap_torch.market._exact import GRID, Undecided

# SciPy's method may outbid by one unit at a time, so finer costs could keep it busy for ever.
_COARSE = 2.0**23


def assign(problem: Undecided, prices: np.ndarray) -> np.ndarray:
    """Which pairs to take: the best, unless that hangs on a near tie. Prices near equilibrium shorten the search.

    To make the problem square, each user gets a column for staying out, and each seat a row for staying empty.
    When a user takes a seat, those two are left for each other.
    """
    users, items, gains, demands, capacities, *_ = problem
    stock = np.minimum(capacities, np.bincount(items, minlength=len(capacities)))
    count, seats, copies = len(demands), stock.sum(), stock[items]
    pairs = np.repeat(np.arange(len(users)), copies)
    sitters = users[pairs]
    chairs = (np.cumsum(stock)[items] - np.cumsum(copies))[pairs] + np.arange(len(pairs))
    surplus = gains - prices[items]
    best = np.zeros(count)
    np.maximum.at(best, users, surplus)

    everybody, every_seat = np.arange(count), np.arange(seats)
    rows = np.concatenate([sitters, everybody, count + chairs, count + every_seat])
    columns = np.concatenate([chairs, seats + everybody, seats + sitters, every_seat])
    costs = np.concatenate([(best[users] - surplus)[pairs], best, np.zeros(len(pairs)), np.repeat(prices, stock)])
    costs = np.rint(costs * (_COARSE / GRID)) + 1
    _, matches = min_weight_full_bipartite_matching(csr_array((costs, (rows, columns)), shape=(count + seats,) * 2))
    taken = np.zeros(len(users), dtype=bool)
    taken[pairs[matches[sitters] == chairs]] = True
    return taken
