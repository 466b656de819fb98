"""From estimated prices to a certified equilibrium.

The host solves the undecided pairs exactly. The device then checks every user at those prices, and hands over
the pairs that prove to be in doubt, until there are none.
"""

from collections.abc import Sequence
from itertools import count
from math import frexp, inf, ldexp
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._estimate import Estimate, spare_items
from ilap_torch.market._exact import GRID, Proposal, Undecided, solve_undecided
from ilap_torch.market._groups import maxima, minima, ranks, select, sums
from ilap_torch.market._lists import Lister

# Solves on the quick route. After them nothing is taken for granted: every listed pair goes to the host.
_QUICK_SOLVES = 30
# How many pairs an item in trouble may add to the undecided ones, on each side. It doubles each time.
_QUOTA = 8
# How much further prices may move after a solve that held them back.
_GROWTH = 4
# Lists are checked once all else is well, and after every so many solves.
_PATIENCE = 4


class _Review(NamedTuple):
    """At some `prices`: what each user [n] would give up for another item, and each listed pair's `slack` [K].

    Slack is how far the pair is from changing sides, and is negative if it should: then somebody is `envious`.
    """

    prices: Tensor
    stakes: Tensor
    slack: Tensor
    envious: bool


class Finish:
    """Holds the listed pairs [K], which of them are `held`, and which are `undecided` and so left to the host."""

    def __init__(self, lister: Lister, start: Estimate, propose: Proposal | None) -> None:
        self.lister, self._propose, self._errors = lister, propose, (start.error, start.outlier)
        self.users, self.items, self.values, self._cutoffs = start.lists
        nothing = torch.zeros_like(self.users, dtype=torch.bool)
        self.held, self.undecided = nothing.index_fill(0, start.firm, True), nothing.index_fill_(0, start.torn, True)
        # Each user's cutoff holds at one of these sets of prices.
        self._listed_at, self._listing = [start.listed_at], torch.zeros_like(lister.everybody)
        self.prices = to_host(start.prices).astype(np.float64)
        # The host's items are in a random order too, or the first would win every tie.
        self._shuffle = lister.generator.permutation(lister.items)
        self._measure()

    def run(self, which: str) -> None:
        """Leave an optimal allocation in `held`, and its lowest, highest or any prices in `prices`."""
        lister, supporting, floor, (error, outlier) = self.lister, self.prices, None, self._errors
        reach, quotas = np.full(lister.items, error), torch.full_like(lister.capacities, _QUOTA)
        for solves in count(1):
            slow = solves > _QUICK_SOLVES
            if slow:
                self.undecided.fill_(True)
                reach[:], floor = inf, None
            supporting, self.prices, stuck = self._solve(supporting, reach, floor, which)
            review, doubtful = self._review(self.prices), bool(stuck.any())
            if review.envious and (supporting != self.prices).any():
                # Either the allocation is wrong, or only the extreme prices have gone too far.
                nearer = self._review(supporting)
                review, doubtful = (nearer, True) if nearer.envious else (review, False)
            calm = not (review.envious or doubtful)
            due = slow or calm or (doubtful and solves % _PATIENCE == 0)
            if relisted := due and self._list_again(review, solves):
                review = self._review(to_host(review.prices))
            if stuck.any() and solves % 2 == 0 and self._seek_buyers(review, stuck):
                review = self._review(to_host(review.prices))
            if calm and not review.envious:
                break
            if slow and not relisted:
                raise RuntimeError("The allocation failed its certificate: the exact solve left envy.")
            floor = None if doubtful else self.prices
            if stuck.any():
                # The others follow at a distance, since a whole chain of items may have to move.
                reach = np.where(stuck, np.maximum(_GROWTH * reach, outlier), 1.5 * reach)
                reach = np.maximum(reach, reach.max() * min(stuck.mean() * 4, 0.25))
            if self._propose:
                self.undecided.fill_(True)
            else:
                quotas = self._admit(review, to_device(reach, self.values), to_device(stuck, self.values), quotas)
        self._check_stock()
        if not (stocked := self.lister.market.capacities > 0).all():
            # An item without capacity has no highest price. It gets the lowest that turns everybody away.
            self.prices = np.where(stocked, self.prices, to_host(self.lister.bids(review.stakes.clamp(min=0))))

    def _measure(self) -> None:
        """Find the unit of the host's grid, and how far rounding may take each user's surpluses."""
        tops = maxima(self.users, self.values, self.lister.size, at_least=0)
        # A power of two, so that rescaling is exact.
        self._unit = ldexp(1 / GRID, max(frexp(float(to_host(tops.amax())))[1], -900))
        self._tolerances = (4 * torch.finfo(tops.dtype).eps * tops).clamp_(min=4 * self._unit)

    def _solve(
        self, prices: np.ndarray, reach: np.ndarray, floor: np.ndarray | None, which: str
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Settle the undecided pairs near these prices. Returns the rest of the `Answer`."""
        lister, places = self.lister, self.undecided.nonzero()[:, 0]
        users, items, values, held = (each[places] for each in (self.users, self.items, self.values, self.held))
        firm = (self.held & ~self.undecided).int()
        wants = lister.demands.index_select(0, users) - sums(self.users, firm, lister.size).index_select(0, users)
        pairs = to_host(torch.stack([users, items, wants, held.long()]))
        sold = to_host(sums(self.items, firm, lister.items)).astype(np.int64)

        shuffle, labels = self._shuffle, np.argsort(self._shuffle)
        order = np.argsort(pairs[0] * lister.items + labels[pairs[1]])
        who, what, wanted, holds = pairs[:, order]
        first = np.diff(who, prepend=-1) > 0
        gains = np.rint(to_host(values)[order].astype(np.float64) / self._unit)
        capacities = lister.market.capacities[shuffle]
        problem = Undecided(np.cumsum(first) - 1, labels[what], gains, wanted[first], capacities, sold[shuffle])
        centre, floor = (None if p is None else np.rint(p[shuffle] / self._unit).clip(0, GRID) for p in (prices, floor))
        assert centre is not None
        steps, propose = np.ceil(reach[shuffle] / self._unit), self._propose if len(who) else None
        taken, prices, extreme, stuck = solve_undecided(problem, centre, steps, holds > 0, floor, which, propose)

        outcome = np.empty_like(taken)
        outcome[order] = taken
        self.held.scatter_(0, places, to_device(outcome, self.values))
        return prices[labels] * self._unit, extreme[labels] * self._unit, stuck[labels]

    def _review(self, asking: np.ndarray) -> _Review:
        users, held, size, prices = self.users, self.held, self.lister.size, to_device(asking, self.values)
        surplus = self.values - prices.index_select(0, self.items)
        places = held.nonzero()[:, 0]
        holders, enjoyed = users.index_select(0, places), surplus.index_select(0, places)
        wanting = sums(holders, torch.ones_like(holders), size) < self.lister.demands
        stakes = minima(holders, enjoyed, size)
        stakes = torch.where(wanting, stakes.clamp(max=0), stakes)
        rivals = maxima(users, surplus.index_fill_(0, places, -inf), size, at_least=0)
        slack = stakes.index_select(0, users).sub_(surplus)
        slack.scatter_(0, places, enjoyed - rivals.index_select(0, holders))
        # Whoever envies holds something that is beaten, or has room for something worth its price.
        worst = torch.where(wanting, -rivals, inf).scatter_reduce_(0, holders, slack.index_select(0, places), "amin")
        return _Review(prices, stakes, slack, not to_host((worst >= -self._tolerances).all()))

    def _admit(self, review: _Review, reach: Tensor, stuck: Tensor, quotas: Tensor) -> Tensor:
        """Make undecided the pairs within `reach` [M] of changing sides: of each item, only the nearest.

        An item that is `stuck` or envied gets its quota [M] of them. Returns the next quotas.
        """
        lister, tolerances = self.lister, self._tolerances
        near = review.slack < reach.index_select(0, self.items)
        places = torch.arange(len(near), device=near.device)
        places, users, items, held, slack, known = select(
            near, places, self.users, self.items, self.held, review.slack, self.undecided
        )
        tolerances = tolerances.index_select(0, users)
        worst = minima(items, slack + tolerances, lister.items)
        troubled, luck = stuck | (worst < 0), lister.noise.index_select(0, users + items)
        chosen = (slack + tolerances).clamp_(max=0) == worst.index_select(0, items)
        # Pairs that tie or are envied are taken by chance, so that they link many items.
        slack.addcmul_(luck, tolerances, value=0.01)
        urgency = torch.where(slack < 0, slack * luck, slack).masked_fill_(known, inf)
        ranked = ranks(2 * items + held, urgency, 2 * lister.items)
        # Each envied item also takes one of the pairs that envy it most.
        chosen &= luck == maxima(items, luck * chosen, lister.items).index_select(0, items)
        chosen = (chosen | (ranked < torch.where(troubled, quotas, 1).index_select(0, items))) & ~known
        # A pair can change sides only together with the one that its user would swap for it.
        sides = 2 * users + held
        nearest = slack == minima(sides, slack, 2 * lister.size).index_select(0, sides)
        chosen |= nearest & (sums(users, chosen.int(), lister.size) > 0).index_select(0, users)
        self.undecided.index_fill_(0, select(chosen, places)[0], True)
        return torch.where(troubled, 2 * quotas, quotas)

    def _seek_buyers(self, review: _Review, stuck: np.ndarray) -> bool:
        """List the best bidders for the stuck items that have seats unsold. Returns whether there are such items.

        Otherwise their prices would fall for want of listed buyers, until every list was stale.
        """
        lister, prices = self.lister, review.prices
        unsold = stuck * (lister.market.capacities - to_host(sums(self.items, self.held.int(), lister.items)))
        if unsold.max() <= 0:
            return False
        found = lister.bidders(to_device(np.flatnonzero(unsold > 0), prices), review.stakes, int(unsold.max()) + _QUOTA)
        self._add(*found, self.users >= 0)
        return True

    def _list_again(self, review: _Review, solves: int) -> bool:
        """Give new lists to the users who would rather have an unlisted item. Returns whether there are any."""
        lister, prices, limits = self.lister, review.prices, review.stakes.clamp(min=0) + self._tolerances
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
        above = values - prices.index_select(0, items) > (limits + self._tolerances).index_select(0, holders)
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

    def _check_stock(self) -> None:
        """The rest of the certificate: no limit is exceeded, and no priced seat is unsold."""
        lister, held = self.lister, self.held.int()
        spare = lister.market.capacities - to_host(sums(self.items, held, lister.items))
        greedy = to_host((sums(self.users, held, lister.size) > lister.demands).any())
        if greedy or (spare < 0).any() or self.prices[spare > 0].any():
            raise RuntimeError("The allocation failed its certificate: it does not fit the capacities and demands.")
