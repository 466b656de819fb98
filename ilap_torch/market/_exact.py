"""The linear program of the undecided pairs, solved exactly on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._circulation import Network

# Values of at most 1 become whole numbers whose sums stay exact in a float64.
GRID = 2.0**46
_FEW_RAISES = 32


class Premium(NamedTuple):
    """An item's seats beyond its `minimums` [M] are not sold below its `reserves` [M].

    If there is a `bonus`, the extreme prices are to ignore that part of every gain, and that a user might walk away.
    """

    minimums: np.ndarray
    reserves: np.ndarray
    bonus: float


class Undecided(NamedTuple):
    """Pairs [K] in order of user, with whole-numbered `gains`, and what is left of those users' `demands` [n].

    `sold` [M] of the `capacities` [M] are taken by pairs that are not here.
    """

    users: np.ndarray
    items: np.ndarray
    gains: np.ndarray
    demands: np.ndarray
    capacities: np.ndarray
    sold: np.ndarray
    premium: Premium | None = None


# Proposes which pairs [K] to take, given prices near equilibrium. Nothing may be sold yet.
Proposal = Callable[[Undecided, np.ndarray], np.ndarray]


class Answer(NamedTuple):
    """The pairs `taken` [K], `prices` [M] that support them, the lowest, highest or any such, and the `stuck` items."""

    taken: np.ndarray
    prices: np.ndarray
    extreme: np.ndarray
    stuck: np.ndarray


@profiled("host LP")
def solve_undecided(
    problem: Undecided,
    prices: np.ndarray,
    reach: np.ndarray,
    held: np.ndarray,
    floor: np.ndarray | None,
    which: str,
    propose: Proposal | None,
) -> Answer:
    """The pairs of greatest welfare, moving the `prices` [M] no more than it takes.

    An item may hand back seats at its price less `reach`, and buy more at its price plus `reach`. So there is
    always an answer, and no price wanders. It is the true one unless an item is stuck at one of those limits.
    `held` is the answer to prefer in a tie. `floor` is its lowest prices on fewer pairs, if those are known.
    """
    nowhere = np.zeros(len(prices), dtype=bool)
    if floor is not None and which == "lowest" and not problem.premium:
        # New pairs mostly raise a few prices and change nothing else.
        lowest, supported = _lowest_prices(problem, held, floor, _FEW_RAISES)
        if supported:
            return Answer(held, lowest if propose else prices, lowest, nowhere)
    if propose:
        held = propose(problem, prices)
        floor = 0 * prices
        if premium := problem.premium:
            floor = premium.reserves * (np.bincount(problem.items[held], minlength=len(prices)) > premium.minimums)
        prices, supported = _lowest_prices(problem, held, floor, len(prices) + 1)
        if supported and which != "highest" and not premium:
            return Answer(held, prices, prices, nowhere)
    return _cheapest_flow(problem, prices, reach, held, which)


def misfits(
    loads: np.ndarray, prices: np.ndarray, capacities: np.ndarray, minimums: np.ndarray, reserves: np.ndarray
) -> np.ndarray:
    """Which items [M] have sold more or fewer than they would at their prices."""
    least = np.where(prices > reserves, capacities, np.where(prices > 0, minimums, 0))
    return (loads < least) | (loads > np.where(prices < reserves, minimums, capacities))


def _cheapest_flow(problem: Undecided, prices: np.ndarray, reach: np.ndarray, held: np.ndarray, which: str) -> Answer:
    """Flow runs from a hub to a user, to an item and back.

    It returns directly, beyond capacity by way of a shop, or within a minimum by way of a desk.
    """
    users, items, gains, demands, capacities, sold, premium = problem
    minimums, reserves, bonus = premium or (0 * capacities, 0 * prices, 0)
    low, high = np.maximum(prices - reach, 0), np.minimum(prices + reach, 2 * GRID)
    everybody, goods = np.arange(len(demands)), len(demands) + np.arange(len(prices))
    hub, shop, desk = (len(demands) + len(prices) + place for place in range(3))
    taken, utilities = _choose(users, gains - prices[items], held, demands)
    load, endless = sold + np.bincount(items[taken], minlength=len(prices)), demands.sum() + sold.sum() + 1
    asking, due, owed = reserves.clip(low, high), np.minimum(load, minimums), np.flatnonzero(minimums)
    # Tails, heads, costs, limits and a first flow.
    arcs: list[tuple[Any, ...]] = [
        (users, goods[items], -gains, 1, taken),
        (hub, everybody, 0, demands, np.bincount(users[taken], minlength=len(demands))),
        (goods, hub, asking, capacities - minimums, np.minimum(load, capacities) - due),
        (goods, shop, high, endless, 0),
        (goods[owed], desk, low[owed], minimums[owed], due[owed]),
        ([shop], hub, 0, endless, 0),
        *[([desk], hub, 0, endless, due.sum())] * bool(len(owed)),
    ]
    tails, heads, costs, limits, flow = map(np.concatenate, zip(*(np.broadcast_arrays(*a) for a in arcs), strict=True))
    others = np.zeros(1 + bool(len(owed)), dtype=np.int64)
    supplies = np.concatenate([np.zeros_like(demands), sold, [-sold.sum()], others])
    network = Network((tails, heads), costs, limits, flow, supplies, np.concatenate([utilities, -prices, [0], others]))

    def read_prices() -> np.ndarray:
        return np.where(capacities > 0, np.clip(network.potentials[hub] - network.potentials[goods], low, high), 0)

    network.balance()
    taken, prices = network.flow[: len(users)] > 0, read_prices()
    stuck = misfits(sold + np.bincount(items[taken], minlength=len(prices)), prices, capacities, minimums, reserves)
    if stuck.any() or which == "any":
        return Answer(taken, prices, prices, stuck)
    # The box has done its work.
    returns = len(users) + len(demands) + np.arange(2 * len(prices) + len(owed))
    network.add_costs(returns, np.concatenate([reserves - asking, 2 * GRID - high, -low[owed]]))
    low, high = 0 * low, np.full_like(high, 2 * GRID)
    if bonus:
        network.loosen(len(users) + everybody, bonus)
    if len(owed) and which == "lowest":
        # No price goes further below its reserve than it must.
        network.stretch(hub, -1)
        network.add_costs(returns[2 * len(prices) :], np.minimum(read_prices(), reserves)[owed])
    network.stretch(hub, -1 if which == "highest" else 1)
    return Answer(taken, prices, read_prices(), stuck)


def _choose(
    users: np.ndarray, surplus: np.ndarray, held: np.ndarray, demands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each user's best pairs, keeping held ones in a tie, and the utilities that support them."""
    order = np.lexsort((-2 * surplus - held, users))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(users, users)
    taken = (rank < demands[users]) & (surplus + held > 0)
    last = taken & (rank == demands[users] - 1)
    return taken, np.bincount(users[last], surplus[last], len(demands))


def _lowest_prices(problem: Undecided, taken: np.ndarray, floor: np.ndarray, steps: int) -> tuple[np.ndarray, bool]:
    """Raise prices from a `floor` until nobody envies, by Bellman-Ford. Also, whether they prove `taken` optimal."""
    users, items, gains, demands, capacities, sold, _ = problem
    holders, goods, worth = users[taken], items[taken], gains[taken]
    others, wanted, bids = users[~taken], items[~taken], gains[~taken]
    # What a user would give up to take another item: the worst one held, or nothing.
    ceiling = np.where(np.bincount(holders, minlength=len(demands)) < demands, 0, np.inf)
    prices = floor.copy()
    for _ in range(steps):
        stakes, before = ceiling.copy(), prices.copy()
        np.minimum.at(stakes, holders, worth - prices.take(goods))
        np.maximum.at(prices, wanted, bids - stakes.take(others))
        if (prices == before).all():
            spare = capacities - sold - np.bincount(goods, minlength=len(prices))
            return np.minimum(prices, GRID), bool((stakes >= 0).all() and not prices[spare > 0].any())
    return np.minimum(prices, GRID), False
