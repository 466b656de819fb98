"""How many seats can be filled at all, whatever they are worth: a maximum flow over the eligible pairs."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from math import inf

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import InputError
from ilap_torch.core.seeding import stream
from ilap_torch.market._lists import Lister
from ilap_torch.market._market import Market
from ilap_torch.matrices import ByItem, Dense, Matrix

# Items that a user lists beyond the demand. With one at least, a user who could help always lists a new pair.
_SPARE = 2
# The first flow has users who want this many times the seats.
_CROWD = 1.5
# Far beyond the noise that shuffles the lists.
_LAST_RESORT = 1000.0
_MOST_NAMED = 12


def require_feasible(
    market: Market, names: Sequence[Hashable], device: torch.device, values: Matrix | None = None
) -> None:
    """Raise `InputError` if the minimums cannot all be met. `values` may rule out more pairs, by minus infinity."""
    minimums = market.minimums
    if minimums is None:
        return
    for item in np.flatnonzero(minimums > market.capacities)[:1]:
        raise InputError(
            f"The minimum of item {names[item]!r} is {minimums[item]}, which is above its capacity of "
            f"{market.capacities[item]}. Lower the one, or raise the other."
        )
    if values is None:
        shape = len(market.demands), len(minimums)
        values = Dense(torch.zeros((), dtype=torch.float32, device=device).expand(shape))
    placed, short = most_placed(values, market, minimums)
    if shortfall := int(minimums.sum()) - placed:
        items, needed = np.flatnonzero(short), int(minimums[short].sum())
        listed = ", ".join(repr(names[item]) for item in items[:_MOST_NAMED])
        listed += f" and {len(items) - _MOST_NAMED:,} more" * (len(items) > _MOST_NAMED)
        need = f"items {listed} need {needed:,} in all" if len(items) > 1 else f"item {listed} needs {needed:,}"
        raise InputError(
            f"The minimums cannot be met: {need}, but the eligible users can take only {needed - shortfall:,}, a "
            f"shortfall of {shortfall:,}. Lower the minimums, raise the demands, or allow more pairs."
        )


def most_placed(values: Matrix, market: Market, seats: np.ndarray) -> tuple[int, np.ndarray]:
    """How many of these `seats` [M] can be taken at once, and which items [M] share all that are left.

    Users list a few items by chance. Those who could still help then list the items that are short, until none can.
    """
    appeal = to_device(np.log(np.maximum(seats, 1)) + 1, values)
    market = replace(market, capacities=seats, minimums=None, fill=False)
    lister = Lister(ByItem(_if_eligible, values, appeal), market, stream(0, 0, "placing"))
    keys, placed, free, short = np.zeros(0, dtype=np.int64), 0, np.ones(lister.size, dtype=bool), seats > 0
    sample = np.searchsorted(lister.market.demands.cumsum(), _CROWD * seats.sum()) + 1
    while short.any() and free.any():
        users, prices = np.flatnonzero(free)[:sample], to_device(_LAST_RESORT * ~short, values)
        lists = lister.best(to_device(users, values), prices, _SPARE, heat=1.0, quick=False)
        new = np.setdiff1d(to_host(lists.users * lister.items + lists.items), keys, assume_unique=True)
        if short[new % lister.items].any():
            keys = np.concatenate([keys, new])
            placed, free, short = _flow(keys, lister.market)
        elif sample >= free.sum():
            break
        sample = min(4 * sample, lister.size)
    return placed, short


def _if_eligible(block: Tensor, appeal: Tensor) -> Tensor:
    return torch.where(block == -inf, block, appeal)


def _flow(keys: np.ndarray, market: Market) -> tuple[int, np.ndarray, np.ndarray]:
    """The most that these pairs can carry, the users [n] who need not serve a short item, and those items [M]."""
    users, items = len(market.demands), len(market.capacities)
    source, sink = users + items, users + items + 1
    tails = np.concatenate([np.full(users, source), keys // items, users + np.arange(items)])
    heads = np.concatenate([np.arange(users), users + keys % items, np.full(items, sink)])
    limits = np.concatenate([market.demands, np.ones(len(keys), dtype=np.int64), market.capacities])
    tails, heads, limits = (each.astype(np.int32) for each in (tails, heads, limits))
    network = csr_array((limits, (tails, heads)), shape=(sink + 1,) * 2)
    result = maximum_flow(network, source, sink)
    needy = np.zeros(sink + 1, dtype=bool)
    needy[breadth_first_order((network > result.flow).T, sink, return_predecessors=False)] = True
    return int(result.flow_value), ~needy[:users], needy[users:source]
