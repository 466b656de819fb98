"""Some seats go by lot, with chances that are known exactly. A backtest can be run on what comes of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.errors import InputError
from ilap_torch.core.seeding import spread_sample
from ilap_torch.market._allocation import Allocation
from ilap_torch.market.problem import Market, PricedAllocation
from ilap_torch.market.problem._matrices import masked
from ilap_torch.matrices import Product, collected

# The share of the pairs that are eligible is judged by about so many users.
_SAMPLE = 256


class Lot(NamedTuple):
    """A lot has the `pairs` that were drawn, and each one's chance [K] given that its user got a seat by lot."""

    pairs: Allocation
    propensities: np.ndarray

    def rest_of(self, market: Market) -> Market:
        """Return what the lot leaves of the market."""
        users, items = self.pairs
        width = len(market.capacities)
        taken = np.bincount(items, minlength=width)
        minimums = None
        if market.minimums is not None:
            minimums = np.maximum(market.minimums - taken, 0)
        return replace(
            market,
            capacities=market.capacities - taken,
            demands=market.demands - np.bincount(users, minlength=len(market.demands)),
            minimums=minimums,
            excluded=(*market.excluded, users * width + items),
        )

    def joined(self, offer: PricedAllocation) -> PricedAllocation:
        """Add the lot to the offer for the rest."""
        users, items = map(np.append, offer.allocation, self.pairs)
        propensities = np.append(np.full(len(offer.allocation.users), np.nan), self.propensities)
        order = np.lexsort((items, users))
        return replace(offer, allocation=Allocation(users[order], items[order]), propensities=propensities[order])


def draw_lot(market: Market, share: float, generator: np.random.Generator, device: torch.device) -> Lot:
    """Give about this share of the users a seat each. Items are as equally likely as their capacities allow.

    Users and seats are drawn apart from each other, and paired by chance. A pair that is not eligible is given back.
    """
    market.shards.refuse("randomise, which draws from every seat at once,")
    if replace(market, weights=None).has_rules:
        raise InputError("A seat that is given by lot could break a rule, so randomise takes no rule but weights.")
    users = generator.permutation(np.flatnonzero(market.demands))
    is_open = market.capacities > 0
    if not (len(users) and is_open.any()):
        return Lot(Allocation(users[:0], users[:0]), np.zeros(0))

    some = np.flatnonzero(market.demands)[spread_sample(len(users), _SAMPLE)]
    eligible_share = _eligible_mass(market, some, some * 0, is_open / is_open.sum(), device)[0].mean()
    wanted = share * len(users) / max(eligible_share, share)
    count = min(int(wanted + generator.random()), len(users), int(market.seats.sum()))
    if not count:
        return Lot(Allocation(users[:0], users[:0]), np.zeros(0))

    expected = _even_shares(market.seats, count)
    # Systematic sampling gives each item its expected number of seats, rounded up or down.
    places = np.searchsorted(expected.cumsum(), np.arange(count) + generator.random(), "right")
    items = generator.permutation(np.minimum(places, np.flatnonzero(is_open)[-1]))
    users = np.sort(users[:count])
    masses, is_eligible = _eligible_mass(market, users, items, expected, device)
    users = users[is_eligible]
    items = items[is_eligible]
    return Lot(Allocation(users, items), expected[items] / masses[is_eligible])


def _even_shares(seats: np.ndarray, count: int) -> np.ndarray:
    """Share out this count as evenly as the seats [M] allow."""
    ascending = np.sort(seats)
    before = ascending.cumsum() - ascending
    return np.minimum(seats, ((count - before) / np.arange(len(seats), 0, -1)).max())


def _eligible_mass(
    market: Market, users: np.ndarray, items: np.ndarray, weights: np.ndarray, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the `weights` [M] of each user's eligible items [n], and whether each pair [n] is eligible."""
    sides = (torch.ones(size, 1, device=device) for size in (len(market.demands), len(weights)))
    matrix = masked(Product(*sides), market)
    chosen = to_device(users, matrix)
    masses = (torch.from_numpy((to_host(block) > 0) @ weights) for block in matrix.blocks(matrix.chunks(chosen)))
    return collected(masses, len(users)).numpy(), to_host(matrix.at(chosen, to_device(items, matrix))) > 0
