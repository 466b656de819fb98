"""The listed pairs of a market, who holds which, and the certificate that nobody would rather have another."""

from collections.abc import Sequence
from math import frexp, inf, ldexp
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._estimate import Estimate, spare_items
from ilap_torch.market._exact import GRID, misfits
from ilap_torch.market._groups import maxima, minima, select, sums
from ilap_torch.market._lists import Lister

# An item that lacks buyers lists this many more than it has seats unsold.
_SPARE_BIDS = 8


class Review(NamedTuple):
    """At some `prices`: what each user [n] would give up for another item, and each listed pair's `slack` [K].

    Slack is how far the pair is from changing sides, and is negative if it should: then somebody is `envious`.
    """

    prices: Tensor
    stakes: Tensor
    slack: Tensor
    envious: bool


class Ledger:
    """Holds the listed pairs [K], which of them are `held`, and which are `undecided` and so left to the host.

    `unit` is that of the host's grid, and `tolerances` [n] is how far rounding may take each user's surpluses.
    A user would give up an item whose surplus is below `leaving`, and add one whose surplus is above `joining`.
    """

    def __init__(self, lister: Lister, start: Estimate) -> None:
        self.lister, self.leaving, self.joining = lister, 0.0, 0.0
        self.users, self.items, self.values, self._cutoffs = start.lists
        nothing = torch.zeros_like(self.users, dtype=torch.bool)
        self.held, self.undecided = nothing.index_fill(0, start.firm, True), nothing.index_fill_(0, start.torn, True)
        # Each user's cutoff holds at one of these sets of prices.
        self._listed_at, self._listing = [start.listed_at], torch.zeros_like(lister.everybody)
        self._measure()

    def forbid_leaving(self) -> None:
        """From here on, prices need not keep anybody from walking away, nor make up for the bonus of `fill`."""
        self.leaving, self.joining = -inf, self.lister.bonus

    def loads(self) -> np.ndarray:
        """How many [M] of each item are held."""
        return to_host(sums(self.items, self.held.int(), self.lister.items))

    def review(self, asking: np.ndarray) -> Review:
        users, held, size, prices = self.users, self.held, self.lister.size, to_device(asking, self.values)
        surplus = self.values - prices.index_select(0, self.items)
        places = held.nonzero()[:, 0]
        holders, enjoyed = users.index_select(0, places), surplus.index_select(0, places)
        wanting = sums(holders, torch.ones_like(holders), size) < self.lister.demands
        stakes = minima(holders, enjoyed, size)
        stakes = torch.where(wanting, stakes.clamp(max=self.joining), stakes)
        rivals = maxima(users, surplus.index_fill_(0, places, -inf), size, at_least=self.leaving)
        slack = stakes.index_select(0, users).sub_(surplus)
        slack.scatter_(0, places, enjoyed - rivals.index_select(0, holders))
        # Whoever envies holds something that is beaten, or has room for something worth its price.
        worst = torch.where(wanting, self.joining - rivals, inf)
        worst.scatter_reduce_(0, holders, slack.index_select(0, places), "amin")
        return Review(prices, stakes, slack, not to_host((worst >= -self.tolerances).all()))

    def seek_buyers(self, review: Review, stuck: np.ndarray) -> bool:
        """List the best bidders for the stuck items that have seats unsold. Returns whether there are such items.

        Otherwise their prices would fall for want of listed buyers, until every list was stale.
        """
        lister, prices = self.lister, review.prices
        due = np.where(to_host(prices) > lister.reserves, lister.market.capacities, lister.minimums)
        unsold = stuck * (due - self.loads())
        if unsold.max() <= 0:
            return False
        found = lister.bidders(
            to_device(np.flatnonzero(unsold > 0), prices), review.stakes, int(unsold.max()) + _SPARE_BIDS
        )
        self._add(*found, self.users >= 0)
        return True

    def list_again(self, review: Review, solves: int) -> bool:
        """Give new lists to the users who would rather have an unlisted item. Returns whether there are any."""
        lister, prices, limits = self.lister, review.prices, review.stakes.clamp(min=self.leaving) + self.tolerances
        falls = (torch.stack(self._listed_at) - prices).masked_fill_(lister.capacities == 0, -inf).amax(1)
        unsure = self._cutoffs + falls.index_select(0, self._listing) > limits
        [users] = select(unsure, lister.everybody)
        if not len(users):
            return False
        self._listing.masked_fill_(unsure, len(self._listed_at))
        self._listed_at.append(prices)
        self._cutoffs = torch.where(unsure, limits, self._cutoffs)
        # Most prove content, which takes less finding out than a list.
        holders, items, values = select(self.held, self.users, self.items, self.values)
        above = values - prices.index_select(0, items) > (limits + self.tolerances).index_select(0, holders)
        unsure = lister.count_above(users, prices, limits) > sums(holders, above.long(), lister.size)
        [users] = select(unsure, lister.everybody)
        if not len(users):
            return False
        spare = spare_items(lister) + solves
        fresh = lister.best(users, prices, spare)
        found: list[Sequence[Tensor]] = [fresh[:3]]
        # Like users who want many unlisted items must not all list the same few.
        [flooded] = select(unsure & (fresh.cutoffs > limits), lister.everybody)
        if len(flooded):
            heat = (fresh.cutoffs - limits).clamp_(min=0) / (2 * lister.noise.amax())
            calm = (fresh.cutoffs <= limits).index_select(0, fresh.users)
            found = [select(calm, *fresh[:3]), lister.best(flooded, prices, spare, heat, quick=False)[:3]]
        self._cutoffs = torch.where(unsure, fresh.cutoffs.masked_fill(fresh.cutoffs > limits, inf), self._cutoffs)
        users, items, values = (torch.cat(column) for column in zip(*found, strict=True))
        self._add(users, items, values, self.held | self.undecided | ~unsure.index_select(0, self.users))
        return True

    def _add(self, users: Tensor, items: Tensor, values: Tensor, keep: Tensor) -> None:
        """List these pairs too, and of the present ones only those to `keep` [K]."""
        width, theirs = self.lister.items, keep.new_zeros(self.lister.size).index_fill_(0, users, True)
        kept_users, kept_items = select(keep & theirs.index_select(0, self.users), self.users, self.items)
        known = torch.cat([(kept_users * width + kept_items).sort().values, users.new_full((1,), 2**62)])
        keys = users * width + items
        new = select(known.index_select(0, torch.searchsorted(known, keys)) != keys, users, items, values)
        new += [keep.new_zeros(len(new[0]))] * 2
        old = select(keep, self.users, self.items, self.values, self.held, self.undecided)
        self.users, self.items, self.values, self.held, self.undecided = map(torch.cat, zip(old, new, strict=True))
        self._measure()

    def check_stock(self, prices: np.ndarray) -> None:
        """The rest of the certificate: no limit is exceeded, and each item sells what it should at its price."""
        lister = self.lister
        greedy = to_host((sums(self.users, self.held.int(), lister.size) > lister.demands).any())
        if greedy or misfits(self.loads(), prices, lister.market.capacities, lister.minimums, lister.reserves).any():
            raise RuntimeError("The allocation failed its certificate: it does not fit the capacities and demands.")

    def _measure(self) -> None:
        tops = maxima(self.users, self.values, self.lister.size, at_least=self.lister.premium)
        # A power of two, so that rescaling is exact.
        self.unit = ldexp(1 / GRID, max(frexp(float(to_host(tops.amax())))[1], -900))
        self.tolerances = (4 * torch.finfo(tops.dtype).eps * tops).clamp_(min=4 * self.unit)
