"""`solve_market`: one market whose values are known."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ilap_torch.core.devices import device_memory, resolve_device, with_float64
from ilap_torch.core.errors import InputError, check_choice
from ilap_torch.core.memory import require_memory
from ilap_torch.core.seeding import stream
from ilap_torch.market._clearing import SOLVERS, clear, require_solver
from ilap_torch.market._footprint import clearing_bytes
from ilap_torch.market._labels import aligned, unlabelled
from ilap_torch.market._market import Market
from ilap_torch.market._metrics import worth
from ilap_torch.market._values import as_matrix, checked_values, require_finite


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
    device: str | torch.device = "auto",
) -> Equilibrium:
    """Find the allocation of greatest welfare, and prices at which no user wants another.

    Maximises <X, values> over 0/1 matrices X whose row sums are at most `demands` and whose column
    sums are at most `capacities`. Pairs of no positive value are never allocated. Frames and series go by their
    labels, and the result by the positions in `values`.

    Args:
        values: [N, M], what each item is worth to each user: an array, a `LowRank`, or a SciPy sparse matrix,
            in which a pair that is not stored is not eligible. Nor is a masked one.
        capacities: a whole number, or [M] of them.
        demands: a whole number, or [N] of them. A user gets an item at most once.
        eligible: [N, M], false for the pairs that must not be allocated. Their values are ignored.
        prices: "lowest" or "highest". Equilibrium prices form a range, and each end is unique.
        solver: "auto", or "linprog" for the dense linear program.
        device: where to work. The work is in float64, so the CPU stands in for MPS.
    """
    check_choice("prices", prices, ("lowest", "highest"))
    check_choice("solver", solver, SOLVERS)
    device = with_float64(resolve_device(device))
    values, user_labels, item_labels, missing = unlabelled(values)
    values = checked_values(values, device)
    users, items = values.shape
    require_solver(solver, users, items)
    market = Market.checked(
        users, items, *aligned(values.shape, user_labels, item_labels, capacities, demands, eligible)
    )
    if missing is not None:
        market = replace(market, eligible=~missing & (True if market.eligible is None else market.eligible))
    require_finite(values, market.eligible)
    needed = clearing_bytes(market.active, items, market.wanted, 8)
    what = f"Clearing {market.active:,} users who want {market.wanted:,} items in all"
    require_memory(needed, what, "Split the market, or lower the demands.", device_memory(device))

    matrix = as_matrix(values, device)
    try:
        cleared = clear(matrix, market, stream(0, 0, "ties"), solver=solver, which=prices)
    except FloatingPointError:
        raise InputError("The values overflow. They must be finite; scale them down.") from None
    return Equilibrium(
        *cleared.allocation, cleared.prices, float(worth(matrix, cleared.allocation).sum()), (users, items)
    )
