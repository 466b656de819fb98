"""Prices close enough to equilibrium that nearly every user's choice is plain."""

from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._groups import maxima, minima, select
from ilap_torch.market._lists import Lister, Lists
from ilap_torch.market._smoothing import Reserve, SmoothMarket

# The first sample has at least this many users for each item, and each later one is so many times larger.
_FIRST_CROWD = 4
_LEAST_SAMPLE = 256
_GROWTH = 10
# Items listed beyond a user's demand. With few users an item, prices are less sure and lists must be longer.
_SPARE = 7
_SPARE_IF_THIN = 11
_THIN = 24
# Each item is also listed by some users who nearly want it. Else one whose price is far out would be lost to view.
_LEAST_BIDDERS = 10
_MOST_BIDDERS = 80
# Limits on the search. What it leaves undone, the finish puts right.
_MOST_LISTINGS = 30
_MOST_HOLDS = 4
_MOST_CROWD_LISTINGS = 5
# Pairs that a user keeps from one listing to the next, for each item wanted.
_KEPT = 6
# Cooling ends when this many pairs for each item are torn.
_TORN = 8
_MOST_COOLINGS = 24
# A choice is plain when it wins by this many temperatures.
_MARGIN = 6.0


class Estimate(NamedTuple):
    """The `lists` made at the prices `listed_at`, and better `prices`, most of them within `error`.

    A few, of items with few takers, may be off by an `outlier` or more.

    `firm` and `torn` are places in the lists: of the pairs that are surely taken, and of those in doubt.
    """

    lists: Lists
    listed_at: Tensor
    prices: Tensor
    error: float
    outlier: float
    firm: Tensor
    torn: Tensor


def spare_items(lister: Lister) -> int:
    return _SPARE if lister.size >= _THIN * lister.items else _SPARE_IF_THIN


@profiled("prices")
def estimate(lister: Lister, hint: Tensor | None) -> Estimate:
    """List and balance on growing samples of the users, then cool the last market until few of them are torn."""
    sizes = [lister.size]
    while sizes[0] >= 2 * (first := max(_FIRST_CROWD * lister.items, _LEAST_SAMPLE)):
        sizes.insert(0, max(sizes[0] // _GROWTH, first))
    search = _Search(lister, hint)
    for size in sizes:
        search.settle(size)
    search.settle_crowd()
    market, depth = search.market, search.depth
    temperature = _cool(market, depth / 10, search.jitter, lister.items)
    errors, firm = (_MARGIN * temperature, depth / 10), torch.cat(market.firm)
    return Estimate(search.lists, search.listed_at, market.prices, *errors, firm, market.places)


class _Search:
    """Lists and prices, each improved in turn.

    Lists are made under noise of scale `heat`, which follows the prices' error: were it less, like users would
    all list the few items that happen to be too cheap. `depth` is how far prices may move before lists are stale.
    """

    lists: Lists
    listed_at: Tensor
    depth: float
    market: SmoothMarket

    def __init__(self, lister: Lister, hint: Tensor | None) -> None:
        self.lister, self.prices = lister, to_device(lister.reserves, lister.values) if hint is None else hint
        self._top, self._spread = lister.scale()
        # The least noise that parts tied items, and a jitter that is too small to cause envy.
        self._least = self._top * max(8 * torch.finfo(self.prices.dtype).eps, 2.0**-32)
        self.jitter = self._least / 32
        self.heat = max(self._spread / 2 if hint is None else 0, self._least)
        self._reheat = self._spread / 64

    def settle(self, size: int) -> None:
        """Go on until the lists of the first `size` users hold at the prices that balance them."""
        lister, kept, holds = self.lister, None, 0
        bidders = min(max(4 * size // lister.items, _LEAST_BIDDERS), _MOST_BIDDERS)
        self._size, self._moved = size, 0.0
        for _ in range(_MOST_LISTINGS):
            heat, self.listed_at = self.heat, self.prices
            lists = lister.best(lister.everybody[:size], self.prices, spare_items(lister), heat, bidders=bidders)
            clearance = _typical(self._clearances(lists, self.prices))
            self.depth = depth = max(clearance, 3 * heat)
            noisy = heat > clearance / 8
            self.lists = _joined(lists, kept, lister.items) if kept else lists
            misplaced = self._balance(0.004 if noisy or kept else 0.01)
            clearance = _typical(self._clearances(self.lists, self.prices - self._shift))
            if misplaced > 0.1:
                # The lists do not reach the prices that are needed.
                self.heat = min(max(4 * heat, depth / 2, self._reheat), self._top)
            elif misplaced > 0.01 and clearance < heat and holds < _MOST_HOLDS:
                # Among ties, what is misplaced now would be out of reach at less heat.
                self.heat, holds = 2 * heat, holds + 1
            else:
                self.heat = max(self._moved / 4, heat / 4, self._least)
                deep = clearance > max(8 * heat, depth / 2) or depth < 10 * self._least
                if deep and self._moved < depth / 3:
                    self.heat = max(self.heat / 4, self._least)
                    break
            kept, self._reheat = _in_use(lister, self.lists, self.market.shares), 0.0
        self._reheat = 0.0  # Only the very first lists can be so far out.

    def settle_crowd(self) -> None:
        """The same for a minority of like users, whose lists go stale at a move that leaves the typical one sound."""
        lister, heat = self.lister, max(2 * self._moved, self.depth / 8)
        stale = self._clearances(self.lists, self.prices - self._shift).nan_to_num_(0, 0, -1) < 0
        [users] = select(stale, lister.everybody)
        if len(users) < max(lister.size / 100, 2 * spare_items(lister)) or self.depth < 10 * self._least:
            return
        cutoffs = self.lists.cutoffs.masked_fill(stale, inf)
        for _ in range(_MOST_CROWD_LISTINGS):
            shares = self.market.shares.masked_fill(~stale.index_select(0, self.lists.users), 1)
            kept = _in_use(lister, self.lists, shares)
            fresh = lister.best(users, self.prices, spare_items(lister), heat)
            self.lists = _joined(fresh._replace(cutoffs=cutoffs), kept, lister.items)
            self.depth = min(self.depth, 3 * heat)
            self._balance(0.004)
            if _typical(self._clearances(fresh, self.prices - self._shift)) > heat or heat < 4 * self._least:
                break
            heat /= 4

    def _balance(self, tolerance: float) -> float:
        """Returns the share of the demand that is misplaced."""
        lister, (users, items, values, _), prices = self.lister, self.lists, self.prices
        supply = lister.capacities.to(prices.dtype) * (self._size / lister.size)
        reserve = None
        if lister.reserves.any():
            optional = (lister.market.capacities - lister.minimums) * (self._size / lister.size)
            reserve = Reserve(to_device(optional, prices), to_device(lister.reserves, prices))
        surplus = values - prices.index_select(0, items)
        market = SmoothMarket(users, items, surplus, lister.demands, supply, prices, reserve)
        del surplus
        # Without it, like users would stay torn at any temperature.
        market.surplus.add_(lister.noise.index_select(0, users + items), alpha=self.jitter)
        seats = max(float(to_host(torch.minimum(supply.sum(), market.demands.sum()))), 1)
        market.level()
        misplaced = market.balance(self.depth / 10, max(2 * self.depth, 4 * self._moved), 16, tolerance * seats)
        self._shift = market.moves.median()
        # Large items are few, and must not hide the others.
        weights = supply.clamp(max=supply.median() * 2 + 1)
        self._moved = float(to_host((market.last_move - market.last_move.median()).abs() @ weights / weights.sum()))
        self.market, self.prices = market, market.prices
        return misplaced / seats

    def _clearances(self, lists: Lists, prices: Tensor) -> Tensor:
        """How far each user's best surplus lies above the cutoff."""
        surplus, cutoffs = lists.values - prices.index_select(0, lists.items), lists.cutoffs[: self._size]
        # A list that holds every item has no cutoff.
        if to_host(cutoffs.isneginf().any()):
            cutoffs = torch.where(cutoffs.isneginf(), minima(lists.users, surplus, self._size).clamp_(max=0), cutoffs)
        best = maxima(lists.users, surplus, self._size)
        return best.masked_fill_(best == -inf, torch.nan) - cutoffs


def _typical(numbers: Tensor) -> float:
    return float(to_host(numbers.nanmedian().nan_to_num_(0, 0, 0)))


def _in_use(lister: Lister, lists: Lists, shares: Tensor) -> list[Tensor]:
    """A few pairs for each user, drawn by their shares. With them, new lists cannot be worse than the old."""
    luck = lister.noise.roll(int(lister.generator.integers(len(lister.noise)))).neg_().exp_()
    return select(_KEPT * shares > luck.index_select(0, lists.users + lists.items), *lists[:3])


def _joined(lists: Lists, more: list[Tensor], width: int) -> Lists:
    users, items, values = (torch.cat(column) for column in zip(lists[:3], more, strict=True))
    keys, order = (users * width + items).sort(stable=True)
    [order] = select(keys.diff(prepend=keys[:1] - 1) > 0, order)
    return Lists(users[order], items[order], values[order], lists.cutoffs)


def _cool(market: SmoothMarket, temperature: float, least: float, items: int) -> float:
    """Drop the users whose choice is plain, and balance the others at a third of the temperature, in turn."""
    for step in range(_MOST_COOLINGS):
        before = len(market.places)
        market.narrow(_MARGIN)
        if len(market.places) <= _TORN * items or temperature < least / 1000:
            break
        temperature /= 3
        # Where pairs tie, prices follow the temperature in a straight line.
        guess = market.last_move / 3 if step and len(market.places) > 0.7 * before else None
        market.balance(temperature, 3 * _MARGIN * temperature, 12, max(0.02 * items, market.size / 1500), guess)
    return temperature
