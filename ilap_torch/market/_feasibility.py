"""How many seats can be filled at all, whatever they are worth: a maximum flow over the eligible pairs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError
from ilap_torch.core.seeding import stream
from ilap_torch.market.problem import Allocation, Device, Duals, Limits, Market, Stated
from ilap_torch.market.working_set import AllPairs, eligible_pairs

if TYPE_CHECKING:
    from ilap_torch.matrices import LazyMatrix

# Items that a user lists beyond the demand. With one at least, a user who could help always lists a new pair.
_SPARE = 2
# The first flow has users who want this many times the seats.
_CROWD = 1.5
# Far beyond the noise that shuffles the lists.
_LAST_RESORT = 1000.0
_MOST_NAMED = 12


def require_feasible(market: Market, names: Sequence[Hashable], device: Device, values: Stated | None = None) -> None:
    """Raise `InputError` if the minimums cannot all be met. `values` may rule out more pairs."""
    minimums = market.minimums
    if minimums is None:
        return
    for item in np.flatnonzero(minimums > market.capacities)[:1]:
        raise InputError(
            f"The minimum of item {names[item]!r} is {minimums[item]}, which is above its capacity of "
            f"{market.capacities[item]}. Lower the one, or raise the other."
        )
    placed, short = largest_allocation(values, market, minimums, device)
    if shortfall := int(minimums.sum()) - len(placed.users):
        items, needed = np.flatnonzero(short), int(minimums[short].sum())
        listed = ", ".join(repr(names[item]) for item in items[:_MOST_NAMED])
        listed += f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
        need = f"items {listed} need {needed:,} in all" if len(items) > 1 else f"item {listed} needs {needed:,}"
        raise InputError(
            f"The minimums cannot be met: {need}, but the eligible users can take only {needed - shortfall:,}, a "
            f"shortfall of {shortfall:,}. Lower the minimums, raise the demands, or allow more pairs."
        )


def largest_allocation(
    values: "Stated | LazyMatrix | None", market: Market, seats: np.ndarray, device: Device
) -> tuple[Allocation, np.ndarray]:
    """An allocation of as many of these `seats` [M] as possible, and which items [M] share all that are left."""
    market = replace(market, capacities=seats, minimums=None, fill=False)
    if isinstance(values, csr_array):
        return _max_flow(*eligible_pairs(values, market)[:2], market)

    import torch

    from ilap_torch.core.devices import to_device, to_host
    from ilap_torch.market._matrices import as_matrix, masked
    from ilap_torch.market.estimate import Retriever
    from ilap_torch.matrices import Dense, Mapped

    if values is None:
        values = Dense(torch.zeros((), dtype=torch.float32, device=device).expand(len(market.demands), len(seats)))
    matrix = masked(as_matrix(values, device), market)
    # Users list a few items by chance. Those who could still help then list the items that are short, until none can.
    appeal = to_device(np.log(np.maximum(seats, 1)) + 1, matrix)
    matrix = Mapped(lambda block: torch.where(block == -np.inf, block, appeal), matrix)
    retriever = Retriever(matrix, market, stream(0, 0, "placing"))
    keys, helpful, short = np.zeros(0, dtype=np.int64), np.ones(retriever.size, dtype=bool), seats > 0
    pairs, sample = Allocation(keys, keys), np.searchsorted(retriever.market.demands.cumsum(), _CROWD * seats.sum()) + 1
    while short.any() and helpful.any():
        users, prices = (to_device(each, matrix) for each in (np.flatnonzero(helpful)[:sample], _LAST_RESORT * ~short))
        lists = retriever.best(users, prices, _SPARE, perturbation=1.0, quick=False)
        new = np.setdiff1d(to_host(lists.users * len(seats) + lists.items), keys, assume_unique=True)
        if short[new % len(seats)].any():
            keys = np.sort(np.concatenate([keys, new]))
            pairs, short = _max_flow(*np.divmod(keys, len(seats)), retriever.market)
            # A user with a listed pair of a short item to spare has no seat elsewhere to give up for it.
            unused = np.setdiff1d(keys[short[keys % len(seats)]], pairs.users * len(seats) + pairs.items, True)
            helpful = np.bincount(unused // len(seats), minlength=retriever.size) == 0
        elif sample >= helpful.sum():
            break
        sample = min(4 * sample, retriever.size)
    return Allocation(to_host(retriever.order)[pairs.users], pairs.items), short


def _max_flow(users: np.ndarray, items: np.ndarray, market: Market) -> tuple[Allocation, np.ndarray]:
    """A market in which every pair is worth 1. Its highest prices are a minimum cut: those of the short items are 0."""
    from ilap_torch.market.exact import solve_exactly

    pairs, seats = AllPairs(users, items, np.ones(len(users)), market), market.capacities
    limits, free = Limits(0 * seats, seats), Duals(np.zeros(len(seats)), 0)
    solution = solve_exactly(pairs.subproblem(), limits, free, "flow", "highest", stream(0, 0, "placing"))
    assert solution is not None
    pairs.check(*solution, limits)
    return pairs.allocation(), (solution[1].prices == 0) & (seats > 0)
