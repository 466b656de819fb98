"""This module checks every answer before it is returned. It trusts no back end, and counts in whole numbers."""

import numpy as np

from ilap_torch.market._allocation import Allocation
from ilap_torch.market.problem._market import Cleared, Market


def certified(cleared: Cleared, market: Market) -> Cleared:
    """Return the answer if it keeps every count and size of the market, and raise `RuntimeError` if not."""
    group = market.shards
    users, items = cleared.allocation
    keys = users * len(market.capacities) + items
    is_sound = not np.count_nonzero(keys[1:] <= keys[:-1])
    is_sound &= not np.count_nonzero(np.bincount(users, minlength=len(market.demands)) > market.demands)
    loads = np.zeros(len(market.capacities) + 1, np.int64)
    seats = 1 if market.sizes is None else market.sizes[users]
    np.add.at(loads, items, seats)
    # The last number counts the processes whose users have too much.
    loads[-1] = not is_sound
    loads = group.sum(loads)
    _require(not loads[-1], "a demand")

    loads = loads[:-1]
    _require(not np.count_nonzero(loads > market.capacities), "a capacity")
    _require(not np.count_nonzero(loads < market.least), "a minimum")
    if market.rules:
        everybody = Allocation(group.gather(users + group.before(len(market.demands))), group.gather(items))
        for rule in market.rules:
            _require(rule.is_kept_by(everybody), rule.title)
    elif market.sizes is None:
        bounds = np.where(cleared.prices > 0, market.capacities, market.least)
        _require(not np.count_nonzero(cleared.prices * (loads != bounds)), "the bound that a price stands for")
    return cleared


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise RuntimeError(f"The solver's answer failed its certificate, and is withheld: it breaks {what}.")
