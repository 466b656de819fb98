"""Clear one market exactly: estimate the prices, take a working set, solve it, check it, and repeat."""

import numpy as np

from ilap_torch.core.shards import shards
from ilap_torch.market import exact
from ilap_torch.market._arrays import to_host
from ilap_torch.market.estimate import Candidates, estimate
from ilap_torch.market.problem import Allocation, AnyValues, Cleared, Device, Duals, Limits, Market, Stated, worth
from ilap_torch.market.working_set import WorkingSet, largest_allocation

# So few pairs need no estimate. With so few levels in a sample, the kernel is better off without one.
_FEW_PAIRS, _FEW_LEVELS = 2**13, 128


def solve_on_working_set(
    values: AnyValues,
    market: Market,
    generator: np.random.Generator,
    warm_start: np.ndarray | None,
    solver: str,
    which: str,
    device: Device,
) -> Cleared:
    """See `clear`."""
    table = solver == "scipy" and which != "highest" and not isinstance(values, Stated) and market.is_small_assignment
    if table and (cleared := exact.solve_table(values, market, generator)):
        return cleared
    candidates = Candidates(values, market, generator, device)
    if estimated := _needs_estimate(candidates, solver, warm_start is not None):
        dual = estimate(candidates, warm_start)
        working_set, start = WorkingSet(candidates, dual), Duals(to_host(dual.prices).astype(np.float64), dual.outside)
    else:
        start = Duals(np.zeros(candidates.width) if warm_start is None else warm_start.astype(np.float64), 0)
        if not candidates.complete:
            candidates.list_all(candidates.place(start.prices), candidates.least_noise, 0)
        working_set = WorkingSet(candidates)

    def optimise(limits: Limits, guess: Duals, which: str) -> Duals | None:
        duals = guess
        while True:
            # A subproblem's prices may lie far from the market's, which only the kernel soon puts right.
            guess = duals if solver == "flow" else guess
            if solution := exact.solve_exactly(working_set.subproblem(), limits, guess, solver, which, generator):
                working_set.take(solution[0])
                if working_set.check(duals := solution[1], limits):
                    return duals
            elif not working_set.widen(duals):
                return None

    # Under fill, as many pairs as seem possible. If that proves too many, they are counted.
    limits = Limits(market.least, market.capacities, market.fill * min(market.wanted, market.capacities.sum()))
    first = "any" if market.fill else which
    if (optimal := optimise(limits, start, first)) is None:
        # The pairs of an allocation that meets the minimums, and of a largest one, hold one that does both.
        if market.minimums is not None:
            largest_allocation(working_set, market.minimums)
        total = largest_allocation(working_set, market.capacities)[0] if market.fill else 0
        optimal = optimise(limits._replace(total=total), start, first)
    if optimal and market.fill and which != "any":
        # Nobody may leave, so the prices need not keep anybody from it.
        optimal = optimise(limits._replace(total=0, committed=True), optimal._replace(outside=0), which)
    if optimal is None:
        raise RuntimeError("The allocation failed its certificate: it cannot meet the minimums.")

    prices = optimal.prices
    if not market.capacities.all():
        # An item without capacity has no highest price. It gets the lowest that turns everybody away.
        bids = candidates.bids(working_set.user_duals(candidates.place(prices), 0))
        prices = np.where(market.capacities > 0, prices, bids)
    # An estimate starts best from the last one. Exact prices jump about, so the kernel starts from their average.
    warm_start = start.prices if estimated else prices if warm_start is None else (prices + warm_start) / 2
    return Cleared(_without_needless(working_set.allocation(), values, market), prices, warm_start)


def _needs_estimate(candidates: Candidates, solver: str, warm: bool) -> bool:
    """The kernel mends a small market's warm start more quickly than an estimate would."""
    if not candidates.complete:
        return not (candidates.small and warm and solver == "flow")
    if (count := shards().sum(len(values := candidates.values))) <= _FEW_PAIRS:
        return False
    return solver != "flow" or len(np.unique(shards().gather(values[:: count // 2048 + 1]))) > _FEW_LEVELS


def _without_needless(pairs: Allocation, values: AnyValues, market: Market) -> Allocation:
    """Drop the pairs that are worth nothing and that no lower bound needs."""
    if market.fill or market.minimums is None:
        return pairs
    worthless, kept = np.flatnonzero(worth(values, pairs) == 0), pairs.users >= 0
    loads, spare = (np.bincount(each, minlength=len(market.minimums)) for each in (pairs.items, pairs.items[worthless]))
    excess = shards().sum(loads) - market.minimums - shards().before(spare)
    for place in worthless:
        excess[pairs.items[place]] -= 1
        kept[place] = excess[pairs.items[place]] < 0
    return Allocation(pairs.users[kept], pairs.items[kept])
