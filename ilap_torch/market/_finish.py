"""From estimated prices to a certified equilibrium.

The host solves the undecided pairs exactly. The device then checks every user at those prices, and hands over
the pairs that prove to be in doubt, until there are none.
"""

from itertools import count
from math import inf

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._exact import GRID, Premium, Proposal, Undecided, solve_undecided
from ilap_torch.market._groups import maxima, minima, ranks, select, sums
from ilap_torch.market._ledger import Ledger, Review

# Solves on the quick route. After them nothing is taken for granted: every listed pair goes to the host.
_QUICK_SOLVES = 30
# How many pairs an item in trouble may add to the undecided ones, on each side. It doubles each time.
_QUOTA = 8
# How much further prices may move after a solve that held them back.
_GROWTH = 4
# Lists are checked once all else is well, and after every so many solves.
_PATIENCE = 4


@profiled("certificate")
def finish(
    ledger: Ledger, prices: np.ndarray, errors: tuple[float, float], which: str, propose: Proposal | None
) -> np.ndarray:
    """Leave an optimal allocation in the ledger, and return its lowest, highest or any prices [M].

    `prices` and their usual and outlying `errors` are an `Estimate`'s.
    """
    lister, supporting, floor, (error, outlier) = ledger.lister, prices.astype(np.float64), None, errors
    reach, quotas = np.full(lister.items, error), torch.full_like(lister.capacities, _QUOTA)
    host = _Host(ledger, which, propose)
    for solves in count(1):
        slow = solves > _QUICK_SOLVES
        if slow:
            ledger.undecided.fill_(True)
            reach[:], floor = inf, None
        supporting, prices, stuck = host.solve(supporting, reach, floor)
        review, doubtful = ledger.review(prices), bool(stuck.any())
        if review.envious and (supporting != prices).any():
            # Either the allocation is wrong, or only the extreme prices have gone too far.
            nearer = ledger.review(supporting)
            review, doubtful = (nearer, True) if nearer.envious else (review, False)
        calm = not (review.envious or doubtful)
        due = slow or calm or (doubtful and solves % _PATIENCE == 0)
        if relisted := due and ledger.list_again(review, solves):
            review = ledger.review(to_host(review.prices))
        if stuck.any() and solves % 2 == 0 and ledger.seek_buyers(review, stuck):
            review = ledger.review(to_host(review.prices))
        if calm and not review.envious:
            break
        if slow and not relisted:
            raise RuntimeError("The allocation failed its certificate: the exact solve left envy.")
        floor = None if doubtful else prices
        if stuck.any():
            # The others follow at a distance, since a whole chain of items may have to move.
            reach = np.where(stuck, np.maximum(_GROWTH * reach, outlier), 1.5 * reach)
            reach = np.maximum(reach, reach.max() * min(stuck.mean() * 4, 0.25))
        if propose:
            ledger.undecided.fill_(True)
        else:
            quotas = _admit(ledger, review, to_device(reach, ledger.values), to_device(stuck, ledger.values), quotas)
    ledger.check_stock(prices)
    stocked = lister.market.capacities > 0
    # An item without capacity has no highest price. It gets the lowest that turns everybody away.
    return (
        prices
        if stocked.all()
        else np.where(stocked, prices, to_host(lister.bids(review.stakes.clamp(min=ledger.leaving))))
    )


class _Host:
    """Takes a ledger's undecided pairs to the exact solver, in whole numbers, and brings its answer back."""

    def __init__(self, ledger: Ledger, which: str, propose: Proposal | None) -> None:
        self._ledger, self._which, self._propose = ledger, which, propose
        # The host's items are in a random order too, or the first would win every tie.
        self._shuffle = ledger.lister.generator.permutation(ledger.lister.items)
        self._labels = np.argsort(self._shuffle)

    def solve(
        self, prices: np.ndarray, reach: np.ndarray, floor: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Settle the undecided pairs near these prices. Returns the rest of the `Answer`."""
        ledger, shuffle, labels, unit = self._ledger, self._shuffle, self._labels, self._ledger.unit
        places = ledger.undecided.nonzero()[:, 0]
        problem, held, order = self._problem(places)
        centre, floor = (None if p is None else np.rint(p[shuffle] / unit).clip(0, GRID) for p in (prices, floor))
        assert centre is not None
        steps, propose = np.ceil(reach[shuffle] / unit), self._propose if len(order) else None
        taken, prices, extreme, stuck = solve_undecided(problem, centre, steps, held, floor, self._which, propose)

        outcome = np.empty_like(taken)
        outcome[order] = taken
        ledger.held.scatter_(0, places, to_device(outcome, ledger.values))
        return prices[labels] * unit, extreme[labels] * unit, stuck[labels]

    def _problem(self, places: Tensor) -> tuple[Undecided, np.ndarray, np.ndarray]:
        """The pairs in these places, which of them are held, and the order that they were put in."""
        ledger, lister, shuffle, unit = self._ledger, self._ledger.lister, self._shuffle, self._ledger.unit
        columns = ledger.users, ledger.items, ledger.values, ledger.held
        users, items, values, held = (each.index_select(0, places) for each in columns)
        holders, goods = select(ledger.held & ~ledger.undecided, ledger.users, ledger.items)
        wants = (lister.demands - sums(holders, torch.ones_like(holders), lister.size)).index_select(0, users)
        sold = to_host(sums(goods, torch.ones_like(goods), lister.items))

        pairs = to_host(torch.stack([users, items, wants, held.long()]))
        order = np.argsort(pairs[0] * lister.items + self._labels.take(pairs[1]))
        who, what, wanted, holds = pairs.take(order, axis=1)
        first = np.diff(who, prepend=-1) > 0
        gains = np.rint(to_host(values).take(order).astype(np.float64) / unit)
        stock = lister.market.capacities[shuffle], sold[shuffle]
        premium = None
        if lister.premium:
            premium = Premium(lister.minimums[shuffle], lister.reserves[shuffle] / unit, ledger.joining / unit)
        problem = Undecided(np.cumsum(first) - 1, self._labels[what], gains, wanted[first], *stock, premium)
        return problem, holds > 0, order


def _admit(ledger: Ledger, review: Review, reach: Tensor, stuck: Tensor, quotas: Tensor) -> Tensor:
    """Make undecided the pairs within `reach` [M] of changing sides: of each item, only the nearest.

    An item that is `stuck` or envied gets its quota [M] of them. Returns the next quotas.
    """
    lister, tolerances = ledger.lister, ledger.tolerances
    near = review.slack < reach.index_select(0, ledger.items)
    places = torch.arange(len(near), device=near.device)
    places, users, items, held, slack, known = select(
        near, places, ledger.users, ledger.items, ledger.held, review.slack, ledger.undecided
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
    ledger.undecided.index_fill_(0, select(chosen, places)[0], True)
    return torch.where(troubled, 2 * quotas, quotas)
