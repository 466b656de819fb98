"""Clear one market exactly: estimate the prices, take a working set, solve it, check it, and repeat."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.memory import require_memory
from ilap_torch.market._feasibility import largest_allocation
from ilap_torch.market._linprog import solve_by_linprog
from ilap_torch.market.problem import Allocation, Device, Duals, Limits, Market, Stated, require_room, worth
from ilap_torch.market.working_set import AllPairs, NearPairs, WorkingSet, eligible_pairs, eligible_rows

if TYPE_CHECKING:
    from ilap_torch.matrices import LazyMatrix

SOLVERS = ("auto", "flow", "scipy", "linprog")
# Sparse values of at most so many levels, in a sample, leave the estimate only ties to guess at.
_FEW_LEVELS, _SAMPLE = 128, 2048
# Pairs in a market that is its own working set, and in one that is held on the host.
_TINY, _SMALL = 2**13, 2**19
# The host's working set starts with so many spare pairs for each user, or half as many after an estimate.
_SPARE = 10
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
    working_set, duals = _working_set(values, market, generator, warm_start, solver, device)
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
    return Cleared(allocation, prices, prices if isinstance(working_set, AllPairs) else duals.prices)


def _working_set(
    values: "Stated | LazyMatrix",
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None,
    solver: str,
    device: Device,
) -> tuple[WorkingSet, Duals]:
    """The first working set and its duals. The device's estimate is skipped where it would not pay."""
    prices = np.zeros(len(market.capacities)) if warm_start is None else warm_start.astype(np.float64)
    sparse = isinstance(values, csr_array)
    pairs = values.nnz if isinstance(values, csr_array) else market.active * values.shape[1]
    if pairs <= _TINY or (sparse and solver == "flow" and (pairs <= _SMALL // 8 or _has_few_levels(values))):
        return AllPairs(*eligible_pairs(values, market), market), Duals(prices, 0)
    # HiGHS needs the smaller working set that the device's estimate gives. An assignment does not.
    if pairs <= _SMALL and not sparse and (solver == "flow" or market.demands.max() == 1):
        rows = eligible_rows(values, market)
        # The kernel mends a warm start more quickly than an estimate would.
        if market.has_lower_bounds or (warm_start is not None and solver == "flow"):
            return NearPairs(rows, market, prices, _SPARE), Duals(prices, 0)
        from ilap_torch.market.estimate import estimate_small

        prices = estimate_small(rows, market, warm_start)
        return NearPairs(rows, market, prices, _SPARE // 2), Duals(prices, 0)
    # Imported late, since torch takes longer to load than most markets of stated values take to solve.
    from ilap_torch.core.devices import device_memory
    from ilap_torch.market._matrices import as_matrix, masked
    from ilap_torch.market.estimate import Retriever, estimate
    from ilap_torch.market.working_set._device import DevicePairs

    matrix = masked(as_matrix(values, device), market)
    if matrix.device.type != "cpu":
        require_room(market, pairs, matrix.dtype.itemsize, device_memory(matrix.device))
    retriever = Retriever(matrix, market, generator)
    start = estimate(retriever, warm_start)
    return DevicePairs(retriever, start), start.duals


def _has_few_levels(values: csr_array) -> bool:
    return len(np.unique(values.data[:: values.nnz // _SAMPLE + 1])) <= _FEW_LEVELS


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
