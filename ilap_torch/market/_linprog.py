"""Under `solver=linprog`, the whole LP is handed to HiGHS. It can judge the other solvers.

It shares only the input's preparation with them. Values are held as Python's whole numbers, of any size.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array, eye_array, hstack

from ilap_torch.market._allocation import Allocation, spans
from ilap_torch.market._numbers import require_sound
from ilap_torch.market.problem import AnyValues, Cleared, Market, eligible_pairs

# HiGHS is given whole costs of this many bits beyond the size of the market.
_BITS = 24
# This is SciPy's status.
_INFEASIBLE = 2


def solve_by_linprog(given: AnyValues, market: Market, which: str, generator: np.random.Generator) -> Cleared | None:
    """Find an optimal allocation and its lowest or "highest" prices. Return None if the minimums cannot be met."""
    users, items, values = eligible_pairs(given, market)
    users = np.flatnonzero(market.demands)[users]
    fractions, exponents = np.frexp(values.astype(np.float64))
    least = int(exponents.min(initial=53)) - 53
    gains = np.ldexp(fractions, 53).astype(np.int64).astype(object) << (exponents - 53 - least).astype(object)
    useful = values > market.floors[items]
    taken = np.zeros(len(values), dtype=bool)
    # Ties go to even shares, and then by random digits, which are also against a needless pair. Each is too far down
    # to outweigh any difference in what comes before it.
    ties = generator.integers(-(2**_BITS), 0, size=useful.sum()).astype(object)
    share_bits = _BITS + len(values).bit_length()
    gain_bits = share_bits + (market.wanted > market.active) * (len(values) * len(market.capacities)).bit_length()
    chosen = _allocate(users[useful], items[useful], (gains[useful] << gain_bits) + ties, 1 << share_bits, market)
    if chosen is None:
        return None
    taken[useful] = chosen
    prices = _prices(users, items, gains, taken, market, which)
    require_sound(np.abs(prices).max() >> -least < 2**1023)
    prices = (prices / 2**-least).astype(np.float64)
    return Cleared(Allocation(users[taken], items[taken]), prices, warm_start=prices)


def _allocate(users: np.ndarray, items: np.ndarray, gains: np.ndarray, step: int, market: Market) -> np.ndarray | None:
    """Say which pairs to take, if each further item of a user's costs a `step` more than the one before.

    The variables are the pairs, each user's first, second and further items, and each item's count of pairs.

    Each solve takes the leading bits of the reduced costs, and fixes the variables that the other bits cannot move.
    The matrix is totally unimodular, so the vertices and the duals are whole numbers.
    """
    pairs = len(users)
    rows = len(market.demands) + len(market.capacities)
    ends = np.column_stack([users, len(market.demands) + items])
    sums = csc_array((np.ones(2 * pairs), ends.ravel(), 2 * np.arange(pairs + 1)), shape=(rows, pairs))
    turns = np.minimum(market.demands, np.bincount(users, minlength=len(market.demands)))
    owners, places = spans(0 * turns, turns)
    counted = np.append(owners, np.arange(len(market.demands), rows))
    matrix = hstack([sums, -eye_array(rows, format="csc")[:, counted]], format="csc")
    low = np.append(np.zeros(pairs + len(owners)), np.minimum(market.least, pairs + 1))
    high = np.append(np.ones(pairs + len(owners)), np.minimum(market.capacities, pairs + 1))
    costs = np.concatenate([-gains, places.astype(object) * step, np.zeros(len(market.capacities), object)])
    # Under fill, one more pair outweighs any change in the others.
    costs[:pairs] -= market.fill * (2 * np.abs(costs).sum() + 1)
    chosen = low.copy()
    free = np.arange(len(low))
    cycle = 2 * rows
    while len(free):
        shift = max(int(np.abs(costs[free]).max()).bit_length() - _BITS - cycle.bit_length(), 0)
        leading = (costs[free] >> shift).astype(np.float64)
        chosen[free] = 0
        result = linprog(
            leading * 2.0**-20,
            A_eq=matrix[:, free],
            b_eq=-matrix @ chosen,
            bounds=np.column_stack([low[free], high[free]]),
            method="highs-ds",
            options={"presolve": False},
        )
        if result.status == _INFEASIBLE:
            return None
        if not result.success:
            raise RuntimeError(f"HiGHS did not solve the market: {result.message}")
        chosen[free] = np.rint(result.x)
        duals = np.rint(result.eqlin.marginals * 2.0**20)
        if not shift:
            break
        paid = matrix[:, free].T @ duals
        costs[free] -= paid.astype(np.int64).astype(object) << shift
        free = free[np.abs(leading - paid) <= cycle]
    return chosen[:pairs] > 0


def _prices(
    users: np.ndarray, items: np.ndarray, gains: np.ndarray, taken: np.ndarray, market: Market, which: str
) -> np.ndarray:
    """Return the extreme solution of complementary slackness, by Bellman-Ford.

    A price is a gain minus a user's surplus.
    """
    size = len(market.demands)
    count = len(market.capacities)
    closed = market.capacities == 0
    loads = np.bincount(items[taken], minlength=count)
    far = 4 * np.abs(gains).sum() + 1
    wanting = np.bincount(users[taken], minlength=size) < market.demands
    held = (users[taken], items[taken], gains[taken])
    others = (users[~taken], items[~taken], gains[~taken])

    def rise(prices: np.ndarray) -> np.ndarray:
        """Raise the prices until nobody would take another item."""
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
        """Lower the prices from the highest that the limits allow, until nobody would give up an item."""
        prices = np.where(loads < market.capacities, 0, np.full(count, 2 * far, object))
        surpluses = np.full(size, -far if market.fill else 0, object)
        changed = np.ones(count, dtype=bool)
        while changed.any():
            bidders, wanted, bids = (each[changed[others[1]]] for each in others)
            np.maximum.at(surpluses, bidders, bids - prices[wanted])
            before = prices.copy()
            np.minimum.at(prices, held[1], held[2] - surpluses[held[0]])
            changed = prices < before
        return np.where(closed, 0, prices)

    if which == "highest":
        return rise(fall())
    if market.minimums is None:
        return rise(np.zeros(count, object))
    return rise(np.minimum(fall(), 0))
