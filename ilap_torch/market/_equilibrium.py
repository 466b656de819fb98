"""`solve_market`: one market whose values are known."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import fsum
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError, check_choice, check_whole
from ilap_torch.core.memory import require_memory
from ilap_torch.core.seeding import stream
from ilap_torch.market._clearing import SOLVERS, clear, require_feasible, require_solver
from ilap_torch.market.problem import (
    Device,
    Market,
    Stated,
    aligned,
    checked_values,
    require_finite,
    require_room,
    unlabelled,
    with_eligibility,
    worth,
)


@dataclass(frozen=True)
class Equilibrium:
    """User `users[k]` gets item `items[k]`. That maximises `welfare`, and `prices` [M] make it stable."""

    users: np.ndarray
    items: np.ndarray
    prices: np.ndarray
    welfare: float
    _shape: tuple[int, int] = field(repr=False)

    @cached_property
    def allocation(self) -> np.ndarray:
        """The same pairs as bool [N, M], made when asked for."""
        require_memory(self._shape[0] * self._shape[1], "The allocation as a matrix", "Read `users` and `items`.")
        allocation = np.zeros(self._shape, dtype=bool)
        allocation[self.users, self.items] = True
        return allocation


def solve_market(
    values: Any,
    capacities: Any,
    demands: Any = 1,
    eligible: Any = None,
    prices: str = "lowest",
    solver: str = "auto",
    *,
    minimums: Any = None,
    fill: bool = False,
    seed: int = 0,
    device: Device = "auto",
) -> Equilibrium:
    """Find the allocation of greatest welfare, and prices at which no user wants another.

    Solves this linear program, a transportation problem whose vertices are 0 or 1:

        maximise    sum_ui values[u, i] x[u, i]
        subject to  sum_i x[u, i] <= demands[u]                        for each user u
                    minimums[i] <= sum_u x[u, i] <= capacities[i]      for each item i
                    0 <= x[u, i] <= 1, and x[u, i] = 0 if the pair is not eligible

    The prices are duals of the items' rows: a competitive equilibrium (Shapley and Shubik, "The assignment game I: the
    core", 1971). Pairs of no positive value are allocated only to meet a minimum or to `fill`. Frames and series go by
    their labels, and the result by the positions in `values`.

    Args:
        values: [N, M], what each item is worth to each user: an array, a `LowRank`, or a SciPy sparse matrix.
            A pair that is not stored, is masked or is worth `-inf` is not eligible. 1e30 may stand beside 0.1.
        capacities: a whole number, or [M] of them. `inf` is no limit.
        demands: like `capacities`, but [N]. A user gets an item at most once.
        eligible: [N, M], false for the pairs that must not be allocated. Their values are ignored. It may be sparse.
        prices: "lowest" or "highest". Equilibrium prices form a range, and each end is unique. No negative
            price is lower than it must be.
        solver: "auto" or "flow" for the compiled min-cost flow, "scipy" for SciPy on the same pairs, or "linprog" for
            HiGHS on every pair. All are exact.
        minimums: like `capacities`. An item that is held at its minimum may have a negative price.
        fill: meet as much demand as possible, and only then maximise welfare. At the prices nobody would swap or add
            an item, but one may cost more than it is worth.
        seed: breaks the ties.
        device: where a large market is scanned and its prices estimated, in float64. The CPU stands in for MPS.

    Returns:
        An `Equilibrium`: the allocated pairs' `users` and `items` [K], the `prices` [M] and the `welfare`.

    Raises:
        InputError: if an argument is malformed, the minimums cannot be met, or the market does not fit in memory.

    Example:
        >>> result = solve_market([[5, 1], [3, 2]], capacities=1)
        >>> result.items.tolist(), result.prices.tolist(), result.welfare
        ([0, 1], [1.0, 0.0], 7.0)
    """
    check_choice("prices", prices, ("lowest", "highest"))
    check_choice("solver", solver, SOLVERS)
    if prices == "highest" and fill:
        raise InputError("Under fill nobody may walk away, so there are no highest prices. Ask for the lowest.")
    values, user_labels, item_labels, missing = unlabelled(values)
    values = checked_values(values)
    users, items = values.shape
    given = {"capacities": capacities, "demands": demands, "eligible": eligible, "minimums": minimums}
    given, names = aligned(values.shape, user_labels, item_labels, given)
    values, market = with_eligibility(values, Market.checked(users, items, **given, fill=fill), missing)
    return equilibrium(values, market, names, seed, device, solver, prices)


def equilibrium(
    values: Stated,
    market: Market,
    names: Sequence[Hashable],
    seed: int,
    device: Device,
    solver: str = "auto",
    which: str = "lowest",
) -> Equilibrium:
    """The same for checked arguments. `names` are the items', for messages."""
    (users, items), ties = values.shape, stream(check_whole("seed", seed, 0), 0, "ties")
    if device not in ("auto", "cpu"):
        # Only a large market loads torch, but a wrong name is a mistake in any.
        from ilap_torch.core.devices import resolve_device

        device = resolve_device(device)
    require_finite(values, market.eligible)
    require_solver(solver, users, items)
    require_room(market, values.nnz if isinstance(values, csr_array) else users * items, 8)
    try:
        if solver != "linprog":
            require_feasible(market, names, device, values)
        cleared = clear(values, market, ties, solver=solver, which=which, device=device)
        welfare = fsum(worth(values, cleared.allocation).tolist())
    except (FloatingPointError, OverflowError):
        raise InputError("The values overflow: their sums and prices must be below 1e308. Scale them down.") from None
    except RuntimeError:
        # If HiGHS finds by itself that the minimums cannot be met, this says why.
        require_feasible(market, names, device, values)
        raise
    return Equilibrium(*cleared.allocation, cleared.prices, welfare, (users, items))
