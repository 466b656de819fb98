"""Choose a route to the optimal allocation, price it, and certify both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.memory import require_memory
from ilap_torch.market._assignment import assign
from ilap_torch.market._dense import solve_dense
from ilap_torch.market._flow import route_flow
from ilap_torch.market._market import Allocation, Market, numeric_array
from ilap_torch.market._metrics import instability, welfare
from ilap_torch.market._prices import highest_prices, lowest_prices
from ilap_torch.market._smoothing import smooth_prices

SOLVERS = ("auto", "linprog")
# Peak working memory of each solver.
BYTES_PER_PAIR = {"auto": 64, "linprog": 1200}
# Up to this many users times seats, a plain assignment is over before smoothing would pay.
_SMALL_ASSIGNMENT = 100_000
# Above this many users or seats, the flow is faster than a square assignment.
_LARGEST_SQUARE = 1_000


@dataclass(frozen=True)
class Equilibrium:
    """A welfare-maximising `allocation` (bool [N, M]), `prices` [M] that make it stable, and its `welfare`."""

    allocation: np.ndarray
    prices: np.ndarray
    welfare: float


@dataclass(frozen=True)
class Solution:
    """An optimal allocation, and a `hint` [M] that speeds up the next, similar market."""

    allocation: Allocation
    hint: np.ndarray
    _values: np.ndarray
    _market: Market
    _active: np.ndarray
    _scale: float

    def prices(self, which: str = "lowest") -> np.ndarray:
        """The lowest or highest equilibrium prices [M], after checking that they close the duality gap."""
        values, market = self._values, self._market
        pairs = Allocation(np.searchsorted(self._active, self.allocation.users), self.allocation.items)
        if which == "lowest":
            prices = lowest_prices(values, market.demands, pairs, 1e-13)
        else:
            prices = highest_prices(values, market.capacities, market.demands, pairs, 1e-13)

        unsold = market.capacities - np.bincount(pairs.items, minlength=len(prices))
        unmet = market.demands - np.bincount(pairs.users, minlength=len(values))
        gap = instability(values, market, pairs, prices) + prices @ unsold
        if (unsold < 0).any() or (unmet < 0).any() or not gap <= 1e-8 * max(len(pairs.users), 1):
            raise RuntimeError(f"The allocation failed its certificate, with a relative gap of {gap:.3g}.")
        return prices * self._scale


def solve(values: np.ndarray, market: Market, hint: np.ndarray | None = None, solver: str = "auto") -> Solution:
    """Solve a market whose constraints are already checked. `values` is [N, M]."""
    active = np.flatnonzero(market.demands)
    if len(active) < len(values):
        values, market = values[active], market.among(active)
    values = market.masked(values)
    top = float(values.max(initial=0))
    if not np.isfinite(top):
        raise FloatingPointError("The values to allocate on contain NaN or infinity.")
    # A power of two, so that rescaling is exact.
    scale = float(np.ldexp(1.0, min(np.frexp(top)[1], 1023)))
    values = np.divide(values, scale, dtype=np.float64)

    # One spare seat keeps an item that can never sell out from looking sold out.
    market = Market(np.minimum(market.capacities, len(active) + 1), market.demands)
    stocked = np.flatnonzero(market.capacities)
    on_sale = values if len(stocked) == values.shape[1] else values.take(stocked, axis=1)
    next_hint = np.zeros(values.shape[1])
    users = items = np.zeros(0, dtype=np.int64)
    if on_sale.max(initial=0) > 0:
        start = np.clip(hint[stocked] / scale, 0, 1) if hint is not None and hint.any() else None
        demands = np.minimum(market.demands, len(stocked))
        pairs, next_hint[stocked] = _route(on_sale, market.capacities[stocked], demands, start, solver)
        valuable = on_sale[pairs] > 0
        users, items = active[pairs.users[valuable]], stocked[pairs.items[valuable]]
    return Solution(Allocation(users, items), next_hint * scale, values, market, active, scale)


def _route(
    values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, hint: np.ndarray | None, solver: str
) -> tuple[Allocation, np.ndarray | float]:
    if solver == "linprog":
        return solve_dense(values, capacities, demands), 0.0
    users, seats, single_unit = len(demands), capacities.sum(), demands.max() == 1
    if single_unit and users * seats <= _SMALL_ASSIGNMENT:
        return assign(values, capacities), 0.0
    prices, accuracy = smooth_prices(values, capacities, demands, hint)
    if single_unit and max(users, seats) <= _LARGEST_SQUARE:
        return assign(values, capacities, prices), prices
    return route_flow(values, capacities, demands, prices, accuracy), prices


def solve_market(
    values: Any, capacities: Any, demands: Any = 1, eligible: Any = None, prices: str = "lowest", solver: str = "auto"
) -> Equilibrium:
    """Find the allocation of greatest welfare, and prices at which no user wants another.

    Maximises <X, values> over 0/1 matrices X whose row sums are at most `demands` and whose column
    sums are at most `capacities`. Pairs of no positive value are never allocated.

    Args:
        values: [N, M], what each item is worth to each user.
        capacities: a whole number, or [M] of them.
        demands: a whole number, or [N] of them. A user gets an item at most once.
        eligible: [N, M], false for the pairs that must not be allocated. Their values are ignored.
        prices: "lowest" or "highest". Equilibrium prices form a range, and each end is unique.
        solver: "auto", or "linprog" for the dense linear program.
    """
    check_choice("prices", prices, ("lowest", "highest"))
    check_choice("solver", solver, SOLVERS)
    if len(getattr(values, "shape", ())) == 2:
        users, items = values.shape
        needed = users * items * BYTES_PER_PAIR[solver]
        require_memory(needed, f"A market of {users:,} users and {items:,} items", "Split the market.")
    values = numeric_array("values", values)
    if values.ndim != 2:
        raise InputError(f"values must be a matrix of users x items, not shape {values.shape}.")
    market = Market.checked(len(values), values.shape[1], capacities, demands, eligible)
    broken = np.argwhere(~np.isfinite(values) & (True if market.eligible is None else market.eligible))
    if broken.size:
        raise InputError(
            f"values{broken[0].tolist()} is {values[tuple(broken[0])]}. Values must be finite, "
            "not NaN or infinite; rule a pair out with `eligible`."
        )
    solution = solve(values, market, solver=solver)
    allocation = np.zeros(values.shape, dtype=bool)
    allocation[solution.allocation] = True
    return Equilibrium(allocation, solution.prices(prices), welfare(values, solution.allocation))
