"""`solver=linprog`: the whole LP, handed to HiGHS. It can judge the other solvers.

It shares only the input's preparation with them. Values are held as Python's whole numbers, of any size.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, eye_array, hstack

from ilap_torch.market.problem import Allocation, AnyValues, Cleared, Market, eligible_pairs, require_sound

# HiGHS is given whole costs of this many bits beyond the size of the market.
_BITS = 24


def solve_by_linprog(given: AnyValues, market: Market, which: str, generator: np.random.Generator) -> Cleared:
    """An optimal allocation, and its lowest or "highest" prices."""
    users, items, values = eligible_pairs(given, market)
    users, (fractions, exponents) = np.flatnonzero(market.demands)[users], np.frexp(values.astype(np.float64))
    least = int(exponents.min(initial=53)) - 53
    gains = np.ldexp(fractions, 53).astype(np.int64).astype(object) << (exponents - 53 - least).astype(object)
    useful, taken = values > market.floors[items], np.zeros(len(values), dtype=bool)
    # Random digits, too far down to outweigh any difference, break the ties, and against a needless pair.
    ties = generator.integers(-(2**_BITS), 0, size=useful.sum()).astype(object)
    keys = (gains[useful] << _BITS + len(values).bit_length()) + ties
    taken[useful] = _allocate(users[useful], items[useful], keys, market)
    prices = _prices(users, items, gains, taken, market, which)
    require_sound(np.abs(prices).max() >> -least < 2**1023)
    prices = (prices / 2**-least).astype(np.float64)
    return Cleared(Allocation(users[taken], items[taken]), prices, prices)


def _allocate(users: np.ndarray, items: np.ndarray, gains: np.ndarray, market: Market) -> np.ndarray:
    """Which pairs to take. The variables are the pairs and then each user's and item's count of them.

    Each solve takes the leading bits of the reduced costs, and fixes the variables that the other bits cannot move.
    The matrix is totally unimodular, so the vertices and the duals are whole numbers.
    """
    pairs, rows = len(users), len(market.demands) + len(market.capacities)
    ends = np.column_stack([users, len(market.demands) + items])
    sums = csc_array((np.ones(2 * pairs), ends.ravel(), 2 * np.arange(pairs + 1)), shape=(rows, pairs))
    matrix, low = hstack([sums, -eye_array(rows)], format="csc"), np.zeros(pairs + rows)
    high = np.concatenate([np.ones(pairs), np.minimum(np.append(market.demands, market.capacities), pairs + 1)])
    low[len(low) - len(market.capacities) :] = market.least
    # Under fill, one more pair outweighs any change in the others.
    costs = np.append(-gains - market.fill * (2 * np.abs(gains).sum() + 1), np.zeros(rows, object))
    chosen, free, cycle = low.copy(), np.arange(len(low)), 2 * rows
    while len(free):
        shift = max(int(np.abs(costs[free]).max()).bit_length() - _BITS - cycle.bit_length(), 0)
        leading, chosen[free] = (costs[free] >> shift).astype(np.float64), 0
        result = linprog(
            leading * 2.0**-20,
            A_eq=matrix[:, free],
            b_eq=-matrix @ chosen,
            bounds=np.column_stack([low[free], high[free]]),
            method="highs-ds",
            options={"presolve": False},
        )
        if not result.success:
            raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
        chosen[free], duals = np.rint(result.x), np.rint(result.eqlin.marginals * 2.0**20)
        if not shift:
            break
        paid = matrix[:, free].T @ duals
        costs[free] -= paid.astype(np.int64).astype(object) << shift
        free = free[np.abs(leading - paid) <= cycle]
    return chosen[:pairs] > 0


def _prices(
    users: np.ndarray, items: np.ndarray, gains: np.ndarray, taken: np.ndarray, market: Market, which: str
) -> np.ndarray:
    """The extreme solution of complementary slackness, by Bellman-Ford. A price is a gain less a user's surplus."""
    size, count, closed = len(market.demands), len(market.capacities), market.capacities == 0
    loads, far = np.bincount(items[taken], minlength=count), 4 * np.abs(gains).sum() + 1
    wanting = np.bincount(users[taken], minlength=size) < market.demands
    held, others = ((users[each], items[each], gains[each]) for each in (taken, ~taken))

    def rise(prices: np.ndarray) -> np.ndarray:
        """Until nobody would take another item."""
        surpluses = np.where(wanting, 0, np.full(size, 4 * far, object))
        changed = np.ones(size, dtype=bool)
        for _ in range(size + count + 2):
            np.minimum.at(surpluses, held[0], held[2] - prices[held[1]])
            bidders, wanted, bids = (each[changed[others[0]]] for each in others)
            np.maximum.at(prices, wanted, bids - surpluses[bidders])
            changed = np.bincount(held[0], held[2] - prices[held[1]] < surpluses[held[0]], size) > 0
            if not changed.any():
                return prices
        raise RuntimeError("HiGHS's allocation is not optimal.")

    def fall() -> np.ndarray:
        """From the highest that the limits allow, until nobody would give up an item."""
        prices = np.where(loads < market.capacities, 0, np.full(count, 2 * far, object))
        surpluses, changed = np.full(size, -far if market.fill else 0, object), np.ones(count, dtype=bool)
        while changed.any():
            bidders, wanted, bids = (each[changed[others[1]]] for each in others)
            np.maximum.at(surpluses, bidders, bids - prices[wanted])
            before = prices.copy()
            np.minimum.at(prices, held[1], held[2] - surpluses[held[0]])
            changed = prices < before
        return np.where(closed, 0, prices)

    if which == "highest":
        return rise(fall())
    return rise(np.zeros(count, object) if market.minimums is None else np.minimum(fall(), 0))
