"""Move the prices until logit demand meets the items' bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilap_torch.core.fused import fused
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market._arrays import Array, beside, cast, namespace, to_host
from ilap_torch.market.estimate._demand import Choices, response

# In seats for each temperature. An item that nobody is near to choosing must still take steps of a finite size.
LEAST_SLOPE = 1e-3

# This gives the items' bounds [2, M] from their loads, their slopes and their prices in temperatures [M].
Tightened = Callable[[Array, Array, Array], Array]


class Effort(NamedTuple):
    """Prices move by at most `radius` temperatures in so many `steps`, until `tolerance` of demand is misplaced."""

    radius: float
    steps: int
    tolerance: float


@fused("ilap_torch.market.estimate._triton_demand", "balance")
def balance(
    choices: Choices,
    bounds: np.ndarray,
    free: np.ndarray,
    effort: Effort,
    tightened: Tightened | None = None,
    shards: Shards = ALONE,
) -> tuple[np.ndarray, float]:
    """Return the prices' moves [M] in temperatures, and how much demand is still misplaced.

    Args:
        choices: their shares and scales are left as they are at the last prices.
        bounds: the least and the most [2, M] that each item sells.
        free: the moves [M] that would take the prices to zero.
        effort: when to stop.
        tightened: gives the bounds at each step, if the items are in groups.
        shards: the processes that share the users.
    """
    xp = namespace(choices.surplus)
    minimums, capacities, free = beside(choices.surplus, np.vstack([bounds, free]))
    moves = stride = before = xp.zeros_like(free)
    for step in range(1, effort.steps + 1):
        loads, slopes = response(choices, moves)
        # Processors round differently. With the first's signs of the prices, all processes stop at the same step.
        loads, slopes, signs = shards.sum(xp.stack([loads, slopes, xp.sign(moves - free) * shards.is_first]))
        if tightened:
            minimums, capacities = tightened(loads, slopes, moves - free)

        # An item with a price must sell out, and one with a subsidy must sell its minimum.
        sold = xp.minimum(xp.maximum(loads, minimums), capacities)
        excess = loads - xp.where(signs > 0, capacities, xp.where(signs < 0, minimums, sold))
        sizes = abs(excess)
        if step == effort.steps or (step % 2 == 0 and _total(sizes) <= effort.tolerance):
            break

        # This is Barzilai and Borwein's step (1988), scaled by the Hessian's diagonal and damped far from balance.
        weights = 1 / (slopes + sizes / 2 + LEAST_SLOPE)
        change = before - excess
        if step > 1:
            length = (stride @ change / ((change * weights) @ change + 1e-20)).clip(0.5, 100)
        else:
            length = 1
        moved = (moves + (length * weights * excess).clip(-3, 3)).clip(-effort.radius, effort.radius)
        # A price stops at zero on its way through.
        moved = xp.where((moves - free) * (moved - free) < 0, free, moved)
        stride = moved - moves
        moves = moved
        before = excess
    return shards.first(to_host(moves)), _total(sizes)


def _total(numbers: Array) -> float:
    """Add up the numbers in fixed point, which gives the same sum in any order."""
    return int(to_host(cast(numbers * 2**30, namespace(numbers).int64).sum())) / 2**30
