"""The working set of a large market, and the check of the optimality conditions on all that is outside it.

This is column generation in two steps. The pairs in the working set are among the candidates, and those are among all
pairs. A candidate that violates the conditions joins the working set. The other pairs are looked at once none does.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import device_memory, to_device, to_host
from ilap_torch.core.memory import require_memory
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.estimate import Estimate, Retriever, maxima, minima, ranks, select, spare_items, sums
from ilap_torch.market.problem import Allocation, Duals, Limits, Subproblem, candidate_bytes

# A number's rounding error is forgiven only if the number is at most so many times the values' `_scale`.
_RANGE = 2.0**20


class _Conditions(NamedTuple):
    """At some `prices` [M]: the surplus [n] above which each user would take an item, and each candidate's `slack` [K].

    Slack is how far a pair is from changing sides, and is negative if it may have to. All three allow for rounding,
    which is about the `tolerance`, or much more for some if the range of the numbers is `wide`.
    """

    prices: Tensor
    user_duals: Tensor
    slack: Tensor
    tolerance: float
    wide: bool


def _scale(values: Tensor) -> float:
    """The least size of these values, or the typical difference between them if that is less. Zeros do not count."""
    if not len(values):
        return inf
    sizes, gaps = values.abs(), values[:4096].diff(prepend=values[:1]).abs_()
    least, gap = sizes.masked_fill_(sizes == 0, inf).amin(), gaps.masked_fill_(gaps == 0, torch.nan).nanmedian()
    return float(to_host(torch.minimum(least, gap.nan_to_num_(inf))))


class DevicePairs:
    """The candidates [K] on the device, which of them are `held`, and which are `active`: in the working set."""

    def __init__(self, retriever: Retriever, start: Estimate) -> None:
        self._retriever, self._duals, self._spare = retriever, start.duals, spare_items(retriever)
        self._users, self._items, self._values, self._cutoffs = start.candidates
        nothing = torch.zeros_like(self._users, dtype=torch.bool)
        self._held = nothing.index_fill(0, start.fixed, True)
        self._active = nothing.index_fill_(0, start.fractional, True)
        # Fixed pairs alone must not fill an item, or nothing in the subproblem would bound its price.
        full = sums(self._items, self._held.int(), retriever.items) >= retriever.capacities
        self._active |= self._held & full.index_select(0, self._items)
        # Each user's cutoff holds at one of these sets of prices.
        self._listed_at, self._listing = [start.listed_at], torch.zeros_like(retriever.everybody)
        self._ordinary = _RANGE * _scale(self._values)

    @profiled("check")
    def subproblem(self) -> Subproblem:
        retriever = self._retriever
        holders, goods = select(self._held & ~self._active, self._users, self._items)
        left = retriever.demands - sums(holders, torch.ones_like(holders), retriever.size)
        places = self._active.nonzero()[:, 0]
        users, order = self._users.index_select(0, places).sort(stable=True)
        demands = left.index_select(0, users)
        users, demands, self._places = select(demands > 0, users, demands, places.index_select(0, order))
        items, values, held = (to_host(each[self._places]) for each in (self._items, self._values, self._held))
        starts = np.append(np.flatnonzero(np.diff(to_host(users), prepend=-1)), len(items))
        sold = sums(goods, torch.ones_like(goods), retriever.items)
        return Subproblem(starts, items, values.astype(np.float64), held, to_host(demands)[starts[:-1]], to_host(sold))

    @profiled("check")
    def check(self, taken: np.ndarray, duals: Duals, limits: Limits) -> bool:
        self._held.scatter_(0, self._places, to_device(taken, self._values))
        leaving = -inf if limits.committed or limits.total >= self._retriever.market.wanted else duals.outside
        self._duals, conditions, listed = duals, self._conditions(duals, leaving), False
        while not len(violating := self._violating(conditions)):
            if listed:
                self._require_limits(duals.prices, limits)
                return True
            listed = self._list_again(conditions)
            if len(self._users) > len(conditions.slack):
                conditions = self._conditions(duals, leaving)
        # Pairs that are nearer to violating than the typical violation is large are likely to be next.
        near = ((conditions.slack < -conditions.slack[violating].median()) & ~self._active).nonzero()[:, 0]
        # Where a price is far out, most violations would pass with it. So each item adds only its share of the worst.
        sides, items = 2 * self._items[near] + self._held[near], self._retriever.items
        places = ranks(sides, self._tie_broken(conditions, near), 2 * items)
        quota = (len(self._places) + items) // (places == 0).sum() + 1
        self._activate(select(places < quota, near)[0], conditions)
        return False

    @profiled("check")
    def widen(self) -> bool:
        if not len(others := (~self._active).nonzero()[:, 0]):
            return False
        conditions = self._conditions(self._duals, self._duals.outside)
        count = min(2 * (len(self._places) + self._retriever.items), len(others))
        self._activate(others[self._tie_broken(conditions, others).topk(count, largest=False).indices], conditions)
        return True

    def add(self, pairs: Allocation) -> None:
        self._add(*self._retriever.look_up(pairs), active=True)

    def allocation(self) -> Allocation:
        return self._retriever.allocation(*select(self._held, self._users, self._items))

    def bids(self, prices: np.ndarray) -> np.ndarray:
        holders, items, values = select(self._held, self._users, self._items, self._values)
        return to_host(self._retriever.bids(self._user_duals(holders, values - to_device(prices, values)[items], 0)))

    def _user_duals(self, holders: Tensor, surpluses: Tensor, joining: float) -> Tensor:
        """What each user [n] would give up for another item: the least surplus held, or with room `joining`."""
        size, demands = self._retriever.size, self._retriever.demands
        least, wanting = minima(holders, surpluses, size), sums(holders, torch.ones_like(holders), size) < demands
        return torch.where(wanting, least.clamp(max=joining), least)

    def _conditions(self, duals: Duals, leaving: float) -> _Conditions:
        """Complementary slackness. A user would give up an item whose surplus is below `leaving`."""
        users, places = self._users, self._held.nonzero()[:, 0]
        holders, items, values = (each.index_select(0, places) for each in (users, self._items, self._values))
        largest = float(to_host(values.abs().amax())) if len(values) else 0
        largest, ordinary = max(largest, np.abs(duals.prices).max(), -duals.outside), self._ordinary
        rounding = 4 * torch.finfo(values.dtype).eps

        def error(sizes: Any) -> Any:
            """Counted against the allocation if the number is huge, and else forgiven."""
            return sizes * (2 * (sizes > ordinary) - 1) * rounding

        errors, outside = error(np.abs(duals.prices)), error(-duals.outside)
        prices, paid = to_device(np.stack([duals.prices - errors, duals.prices + errors]), values)
        surplus, enjoyed = self._values - prices.index_select(0, self._items), values - paid.index_select(0, items)
        user_duals = self._user_duals(holders, enjoyed.sub_(error(enjoyed.abs())), duals.outside - outside)
        rivals = maxima(users, surplus.index_fill_(0, places, -inf), len(user_duals), at_least=leaving + outside)
        slack = user_duals.index_select(0, users).sub_(surplus)
        slack.scatter_(0, places, enjoyed.sub_(rivals.index_select(0, holders)))
        return _Conditions(prices, user_duals, slack, rounding * min(largest, ordinary), bool(largest > ordinary))

    def _violating(self, conditions: _Conditions) -> Tensor:
        """The places of such candidates outside the working set. Within it the solver is exact."""
        return ((conditions.slack < 0) & ~self._active).nonzero()[:, 0]

    def _tie_broken(self, conditions: _Conditions, places: Tensor) -> Tensor:
        """The slack in these places, with noise the size of rounding."""
        draws = self._retriever.noise.index_select(0, self._users[places] + self._items[places])
        return conditions.slack[places].nan_to_num_().add_(draws, alpha=conditions.tolerance)

    def _activate(self, chosen: Tensor, conditions: _Conditions) -> None:
        """Put the candidates in these places in the working set."""
        # A pair can change sides only together with the one that its user would swap for it.
        size = self._retriever.size
        theirs = self._active.new_zeros(size).index_fill_(0, self._users.index_select(0, chosen), True)
        places = theirs.index_select(0, self._users).nonzero()[:, 0]
        sides, slack = 2 * self._users[places] + self._held[places], self._tie_broken(conditions, places)
        [nearest] = select(slack == minima(sides, slack, 2 * size).index_select(0, sides), places)
        self._active.index_fill_(0, torch.cat([chosen, nearest]), True)

    def _list_again(self, conditions: _Conditions) -> bool:
        """Add candidates for the users who may prefer an item that they have not listed.

        Returns whether every such item is now listed.
        """
        retriever, prices, limits = self._retriever, conditions.prices, conditions.user_duals
        falls = (torch.stack(self._listed_at) - prices).masked_fill_(retriever.capacities == 0, -inf).amax(1)
        unsure = (self._cutoffs + falls.index_select(0, self._listing) > limits) | conditions.wide
        if not len(users := unsure.nonzero()[:, 0]):
            return True
        self._listing.masked_fill_(unsure, len(self._listed_at))
        self._listed_at.append(prices)
        # Most prove to have no better item, which takes less finding out than a list.
        rivals = retriever.best_rivals(users, prices, *select(self._held, self._users, self._items))
        self._cutoffs, unsure = torch.where(unsure, rivals, self._cutoffs), unsure & ~(rivals <= limits)
        if not len(users := unsure.nonzero()[:, 0]):
            return True
        self._require_room(len(users) * min(self._spare, retriever.items), conditions.wide)
        fresh, before = retriever.best(users, prices, self._spare), len(self._users)
        self._add(*fresh[:3])
        self._cutoffs = torch.where(unsure, fresh.cutoffs, self._cutoffs)
        if not len(users := (unsure & (fresh.cutoffs > limits)).nonzero()[:, 0]):
            return True
        # Like users who want many items that they have not listed must not all list the same few.
        perturbation = (fresh.cutoffs - limits).clamp_(min=0) / (2 * retriever.noise.amax())
        self._add(*retriever.best(users, prices, self._spare, perturbation, quick=False)[:3])
        self._spare += 1 if len(self._users) > before and not conditions.wide else self._spare
        return False

    def _add(self, users: Tensor, items: Tensor, values: Tensor, active: bool = False) -> None:
        """Append the pairs that are not yet candidates."""
        width = self._retriever.items
        theirs = self._held.new_zeros(self._retriever.size).index_fill_(0, users, True)
        [known] = select(theirs.index_select(0, self._users), self._users * width + self._items)
        known, keys = torch.cat([known.sort().values, users.new_full((1,), 2**62)]), users * width + items
        new = select(known.index_select(0, torch.searchsorted(known, keys)) != keys, users, items, values)
        new += [self._held.new_zeros(len(new[0])), self._held.new_full((len(new[0]),), active)]
        self._ordinary = min(self._ordinary, _RANGE * _scale(values))
        old = self._users, self._items, self._values, self._held, self._active
        self._users, self._items, self._values, self._held, self._active = map(torch.cat, zip(old, new, strict=True))

    def _require_room(self, more: int, wide: bool) -> None:
        needed = (len(self._users) + more) * candidate_bytes(self._values.element_size())
        what = "Checking values that differ a millionfold and more, which takes long lists," if wide else "Clearing"
        cure = "Use -inf for the pairs that are ruled out, or split the market."
        require_memory(needed, what, cure, device_memory(self._values.device))

    def _require_limits(self, prices: np.ndarray, limits: Limits) -> None:
        """The rest of the conditions: the limits hold, and an item has a price only where one of them binds."""
        retriever, held = self._retriever, self._held.int()
        loads = to_host(sums(self._items, held, retriever.items))
        low = np.where(prices > 0, limits.capacities, limits.minimums)
        high = np.where(prices < 0, limits.minimums, limits.capacities)
        greedy = to_host((sums(self._users, held, retriever.size) > retriever.demands).any())
        if greedy or ((loads < low) | (loads > high)).any():
            raise RuntimeError("The allocation failed its certificate: it does not fit the capacities and demands.")
