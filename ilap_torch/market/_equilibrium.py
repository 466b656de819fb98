"""`solve_market`: one market whose values are known."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array

from ilap_torch.core.devices import device_memory, resolve_device, with_float64
from ilap_torch.core.errors import InputError, check_choice, check_whole
from ilap_torch.core.low_rank import LowRank
from ilap_torch.core.memory import require_memory
from ilap_torch.core.seeding import stream
from ilap_torch.market._clearing import SOLVERS, clear, require_solver
from ilap_torch.market._footprint import clearing_bytes
from ilap_torch.market._labels import aligned, unlabelled
from ilap_torch.market._market import Market
from ilap_torch.market._metrics import worth
from ilap_torch.market._placing import require_feasible
from ilap_torch.market._values import as_matrix, checked_values, require_finite, with_eligibility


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
    device: str | torch.device = "auto",
) -> Equilibrium:
    """Find the allocation of greatest welfare, and prices at which no user wants another.

    Maximises <X, values> over 0/1 matrices X whose row sums are at most `demands` and whose column
    sums lie between `minimums` and `capacities`. Pairs of no positive value are allocated only to meet a minimum or
    to `fill`. Frames and series go by their labels, and the result by the positions in `values`.

    Args:
        values: [N, M], what each item is worth to each user: an array, a `LowRank`, or a SciPy sparse matrix,
            in which a pair that is not stored is not eligible. Nor is a masked one.
        capacities: a whole number, or [M] of them.
        demands: a whole number, or [N] of them. A user gets an item at most once.
        eligible: [N, M], false for the pairs that must not be allocated. Their values are ignored. It may be sparse.
        prices: "lowest" or "highest". Equilibrium prices form a range, and each end is unique. No negative
            price is lower than it must be.
        solver: "auto", or "linprog" for the dense linear program.
        minimums: like `capacities`. An item that is held at its minimum may have a negative price.
        fill: meet as much demand as possible, and only then maximise welfare. At the prices nobody would swap or add
            an item, but one may cost more than it is worth.
        seed: breaks the ties.
        device: where to work. The work is in float64, so the CPU stands in for MPS.
    """
    check_choice("prices", prices, ("lowest", "highest"))
    check_choice("solver", solver, SOLVERS)
    if prices == "highest" and fill:
        raise InputError("Under fill nobody may walk away, so there are no highest prices. Ask for the lowest.")
    device = with_float64(resolve_device(device))
    values, user_labels, item_labels, missing = unlabelled(values)
    values = checked_values(values, device)
    users, items = values.shape
    require_solver(solver, users, items)
    given = {"capacities": capacities, "demands": demands, "eligible": eligible, "minimums": minimums}
    given, names = aligned(values.shape, user_labels, item_labels, given)
    values, market = with_eligibility(values, Market.checked(users, items, **given, fill=fill), missing)
    return equilibrium(values, market, names, seed, device, solver, prices)


def equilibrium(
    values: np.ndarray | LowRank | csr_array,
    market: Market,
    names: Sequence[Hashable],
    seed: int,
    device: torch.device,
    solver: str = "auto",
    which: str = "lowest",
) -> Equilibrium:
    """The same for checked arguments. `names` are the items', for messages."""
    (users, items), ties = values.shape, stream(check_whole("seed", seed, 0), 0, "ties")
    require_finite(values, market.eligible)
    needed = clearing_bytes(market.active, items, market.wanted, 8)
    what = f"Clearing {market.active:,} users who want {market.wanted:,} items in all"
    require_memory(needed, what, "Split the market, or lower the demands.", device_memory(device))

    matrix = as_matrix(values, device)
    require_feasible(market, names, device, matrix)
    try:
        cleared = clear(matrix, market, ties, solver=solver, which=which)
    except FloatingPointError:
        raise InputError("The values overflow. They must be finite; scale them down.") from None
    return Equilibrium(
        *cleared.allocation, cleared.prices, float(worth(matrix, cleared.allocation).sum()), (users, items)
    )
