"""The search for the most favourable allocation alternates optimistic updates with the allocation's LP."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ilap_torch.core.shards import Shards
from ilap_torch.market import Allocation, Cleared, Solver, worth
from ilap_torch.matrices import Batch, LazyMatrix

# A gain below this share of the welfare is float32's rounding, or another way to break the same ties.
_ROUNDING = 1e-6


class Search(NamedTuple):
    """This has one instance's `outcome`, the optimistic `values` on which it is the best, and how many LPs it took."""

    outcome: Cleared
    values: LazyMatrix
    alternations: int


def alternate(
    solver: Solver, first: Batch, raised: Callable[[Sequence[Allocation]], Batch], most: int, keep_first: bool
) -> list[Search]:
    """Alternate in each instance until its allocation repeats.

    Args:
        solver: solves the LPs.
        first: the values for the first LP.
        raised: gives the optimistic values that favour these allocations, one for each instance.
        most: the most LPs that an instance may take.
        keep_first: keep the first LP's prices wherever its allocation is the one that repeats.
    """
    if keep_first or most == 1:
        wanted_prices = "lowest"
    else:
        wanted_prices = "any"
    outcomes = solver.clear(first, wanted_prices)
    searches = [Search(outcome, values, 1) for outcome, values in zip(outcomes, first, strict=True)]
    unsettled = list(range(len(searches)))
    for count in range(2, most + 1):
        values = raised([search.outcome.allocation for search in searches])
        # The lowest prices take longer to find, and are of no use if they will not be offered.
        only_a_check = keep_first and count == 2 and count < most
        wanted_prices = "any" if only_a_check else "lowest"
        outcomes = solver.clear(values, wanted_prices, unsettled)
        moved = []
        for instance, outcome in zip(unsettled, outcomes, strict=True):
            earlier = searches[instance].outcome
            if _is_better(values[instance], outcome.allocation, earlier.allocation, solver.markets[instance].shards):
                moved.append(instance)
            elif keep_first and count == 2:
                outcome = earlier
            searches[instance] = Search(outcome, values[instance], count)
        unsettled = moved
        if not unsettled:
            break
    return searches


def welfare(values: LazyMatrix, allocation: Allocation, shards: Shards) -> float:
    """Return the sum of the allocated pairs' values, over all processes."""
    return shards.sum(float(worth(values, allocation).sum(dtype=float)))


def _is_better(values: LazyMatrix, new: Allocation, old: Allocation, shards: Shards) -> bool:
    before = welfare(values, old, shards)
    return welfare(values, new, shards) - before > _ROUNDING * abs(before)
