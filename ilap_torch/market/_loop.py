"""Clear one market exactly: estimate the prices, take a working set, solve it, check it, and repeat."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ilap_torch.core.memory import require_memory
from ilap_torch.market._feasibility import largest_allocation
from ilap_torch.market._linprog import solve_by_linprog
from ilap_torch.market.problem import Allocation, Device, Duals, Limits, Market, Stated, worth
from ilap_torch.market.working_set import AllPairs, eligible_pairs, first_working_set

if TYPE_CHECKING:
    from ilap_torch.matrices import LazyMatrix

SOLVERS = ("auto", "flow", "scipy", "linprog")
_LINPROG_BYTES = 1200


class Cleared(NamedTuple):
    """An optimal allocation, equilibrium `prices` [M], and a `warm_start` [M] for the next, similar market."""

    allocation: Allocation
    prices: np.ndarray
    warm_start: np.ndarray


def clear(
    values: "Stated | LazyMatrix",
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None = None,
    solver: str = "auto",
    which: str = "lowest",
    device: Device = "cpu",
) -> Cleared:
    """Solve the LP of `solve_market`, for a market that is checked and whose minimums can be met.

    Args:
        values: [N, M]. Stated ones must have been through `with_eligibility`.
        market: the limits.
        generator: breaks the ties.
        warm_start: prices [M] near the equilibrium, if any are known.
        solver: one of `SOLVERS`.
        which: the "lowest" prices, the "highest", or more quickly "any".
        device: where stated values go, if they need an estimate.
    """
    if not market.wanted or not len(market.capacities):
        free = np.zeros(values.shape[1])
        return Cleared(Allocation(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)), free, free)
    if solver == "linprog":
        pairs, prices = solve_by_linprog(*eligible_pairs(values, market), market, which, generator)
        return Cleared(_without_needless(pairs, values, market), prices, prices)
    from ilap_torch.market.exact import solve_exactly

    solver = "flow" if solver == "auto" else solver
    working_set, duals = first_working_set(values, market, generator, warm_start, solver, device)
    minimums = np.zeros_like(market.capacities) if market.minimums is None else market.minimums
    # Under fill, as many pairs as seem possible. If that proves too many, they are counted.
    limits = Limits(minimums, market.capacities, market.fill * min(market.wanted, market.capacities.sum()))

    def optimise(limits: Limits, duals: Duals, which: str) -> Duals | None:
        while True:
            if solution := solve_exactly(working_set.subproblem(), limits, duals, solver, which, generator):
                taken, duals = solution
                if working_set.check(taken, duals, limits):
                    return duals
            elif not working_set.widen():
                return None

    first = "any" if market.fill else which
    if (optimal := optimise(limits, duals, first)) is None:
        # The pairs of an allocation that meets the minimums, and of a largest one, hold one that does both.
        for seats in [minimums] * bool(minimums.any()) + [market.capacities] * market.fill:
            working_set.add(pairs := largest_allocation(values, market, seats, device)[0])
        optimal = optimise(limits._replace(total=market.fill * len(pairs.users)), duals, first)
    if optimal and market.fill and which != "any":
        # Nobody may leave, so the prices need not keep anybody from it.
        optimal = optimise(limits._replace(total=0, committed=True), optimal._replace(outside=0), which)
    if optimal is None:
        raise RuntimeError("The allocation failed its certificate: it cannot meet the minimums.")

    prices = optimal.prices
    if not market.capacities.all():
        # An item without capacity has no highest price. It gets the lowest that turns everybody away.
        prices = np.where(market.capacities > 0, prices, working_set.bids(prices))
    allocation = _without_needless(working_set.allocation(), values, market)
    # The device's estimate starts best from its own last one.
    return Cleared(allocation, prices, prices if isinstance(working_set, AllPairs) else duals.prices)


def _without_needless(pairs: Allocation, values: "Stated | LazyMatrix", market: Market) -> Allocation:
    """Drop the pairs that are worth nothing and that no lower bound needs."""
    if market.fill or market.minimums is None:
        return pairs
    excess, kept = np.bincount(pairs.items, minlength=len(market.minimums)) - market.minimums, pairs.users >= 0
    for place in np.flatnonzero(worth(values, pairs) == 0):
        excess[pairs.items[place]] -= 1
        kept[place] = excess[pairs.items[place]] < 0
    return Allocation(pairs.users[kept], pairs.items[kept])


def require_solver(solver: str, users: int, items: int) -> None:
    """Refuse a market that is too large for the solver, or else load the solver, so that no round waits for it."""
    if solver == "linprog":
        what = f"solver=linprog holds every pair, so a market of {users:,} users and {items:,} items"
        require_memory(users * items * _LINPROG_BYTES, what, "Use solver=auto, which is as exact.")
    else:
        import_module("ilap_torch.market.exact")
