"""Estimate the prices from the entropic dual, closely enough that nearly every user's choice is plain."""

from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.estimate._candidates import Candidates, Retriever
from ilap_torch.market.estimate._newton import EntropicDual, Reserve
from ilap_torch.market.estimate._segments import maxima, minima, select
from ilap_torch.market.problem import Duals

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
# Limits on the search, with half as many listings for the whole market. What it leaves undone, the check puts right.
_MOST_LISTINGS = 8
_NEWTON_STEPS = 8
# Pairs that a user keeps from one listing to the next, for each item wanted.
_KEPT = 6
# Epsilon-scaling ends when this many pairs for each item are fractional, or when ties keep this share of them so.
_FRACTIONAL = 16
_STALLED = 0.7
# A choice is plain when it wins by this many temperatures.
_MARGIN = 6.0


class Estimate(NamedTuple):
    """The `candidates` listed at the prices `listed_at`, and better `duals`.

    `fixed` and `fractional` are places among the candidates: of the pairs that are surely taken, and of the undecided.
    """

    candidates: Candidates
    listed_at: Tensor
    duals: Duals
    fixed: Tensor
    fractional: Tensor


def spare_items(retriever: Retriever) -> int:
    return _SPARE if retriever.size >= _THIN * retriever.items else _SPARE_IF_THIN


@profiled("estimate")
def estimate(retriever: Retriever, warm_start: np.ndarray | None) -> Estimate:
    """List and balance on growing samples of the users, then lower the temperature until few pairs are fractional."""
    sizes = [retriever.size]
    while sizes[0] >= 2 * (first := max(_FIRST_CROWD * retriever.items, _LEAST_SAMPLE)):
        sizes.insert(0, max(sizes[0] // _GROWTH, first))
    search = _Search(retriever, warm_start)
    for size in sizes:
        search.settle(size)
    dual = search.dual
    _scale_epsilon(dual, search.depth / 10, retriever.items)
    duals = Duals(to_host(dual.prices) - search.reserves, -search.bonus)
    return Estimate(search.lists, search.listed_at, duals, torch.cat(dual.fixed), dual.places)


class _Search:
    """Candidates and prices, each improved in turn.

    Candidates are listed under a `perturbation` that follows the prices' error: were it less, like users would all list
    the few items that happen to be too cheap. `depth` is how far prices may move before the lists are stale.

    Lower bounds are estimated as a penalty. Under `fill` each pair gains a `bonus`. An item with a minimum has as much
    more in `reserves`, and sells its further seats only above that price. `prices` are net of both.
    """

    lists: Candidates
    listed_at: Tensor
    depth: float
    dual: EntropicDual

    def __init__(self, retriever: Retriever, warm_start: np.ndarray | None) -> None:
        self.retriever, market, (top, self._spread) = retriever, retriever.market, retriever.scale()
        self._minimums = np.zeros_like(market.capacities) if market.minimums is None else market.minimums
        self.bonus, self.reserves = 2 * top * market.fill, 2 * top * (self._minimums > 0)
        prices = np.zeros(retriever.items) if warm_start is None else np.maximum(warm_start, -self.reserves)
        self.prices, self._offsets = to_device(np.stack([prices, self.reserves]), retriever.values)
        self.prices, self._offsets = self.prices - self.bonus, self._offsets + self.bonus
        self._top = top + self.bonus + self.reserves.max()
        # The least noise that parts tied items.
        self._least = self._top * max(8 * torch.finfo(self.prices.dtype).eps, 2.0**-32)
        self.perturbation = max(self._spread / 2 if warm_start is None else 0, self._least)
        self._first_perturbation = self._spread / 64

    def settle(self, size: int) -> None:
        """Go on until the lists of the first `size` users hold at the prices that balance them."""
        retriever, kept = self.retriever, None
        bidders = min(max(4 * size // retriever.items, _LEAST_BIDDERS), _MOST_BIDDERS)
        self._size, self._moved = size, 0.0
        for _ in range(_MOST_LISTINGS if size < retriever.size else _MOST_LISTINGS // 2):
            perturbation, self.listed_at = self.perturbation, self.prices
            lists = retriever.best(
                retriever.everybody[:size], self.prices, spare_items(retriever), perturbation, bidders=bidders
            )
            clearance = _typical(self._clearances(lists, self.prices))
            self.depth = depth = max(clearance, 3 * perturbation)
            noisy = perturbation > clearance / 8
            self.lists = _joined(lists, kept, retriever.items) if kept else lists
            infeasibility = self._balance(0.004 if noisy or kept else 0.01)
            clearance = _typical(self._clearances(self.lists, self.prices - self._shift))
            if infeasibility > 0.1:
                # The lists do not reach the prices that are needed.
                self.perturbation = min(max(4 * perturbation, depth / 2, self._first_perturbation), self._top)
            else:
                self.perturbation = max(self._moved / 4, perturbation / 4, self._least)
                deep = clearance > max(8 * perturbation, depth / 2) or depth < 10 * self._least
                if deep and self._moved < depth / 3:
                    self.perturbation = max(self.perturbation / 4, self._least)
                    break
            kept, self._first_perturbation = _in_use(retriever, self.lists, self.dual.shares), 0.0
        self._first_perturbation = 0.0  # Only the very first lists can be so far out.

    def _balance(self, tolerance: float) -> float:
        """Returns the share of the demand that is misplaced."""
        retriever, (users, items, values, _), prices = self.retriever, self.lists, self.prices
        supply = retriever.capacities.to(prices.dtype) * (self._size / retriever.size)
        reserve = None
        if self.reserves.any():
            optional = (retriever.market.capacities - self._minimums) * (self._size / retriever.size)
            reserve = Reserve(to_device(optional, prices), to_device(self.reserves, prices))
        surplus = values - prices.index_select(0, items)
        dual = EntropicDual(users, items, surplus, retriever.demands, supply, prices + self._offsets, reserve)
        del surplus
        seats = max(float(to_host(torch.minimum(supply.sum(), dual.demands.sum()))), 1)
        dual.level()
        infeasibility = dual.balance(
            self.depth / 10, max(2 * self.depth, 4 * self._moved), _NEWTON_STEPS, tolerance * seats
        )
        self._shift = dual.moves.median()
        # Large items are few, and must not hide the others.
        weights = supply.clamp(max=supply.median() * 2 + 1)
        moves = (dual.last_move - dual.last_move.median()).abs()
        self._moved = float(to_host((moves @ weights / weights.sum()).nan_to_num_()))
        self.dual, self.prices = dual, dual.prices - self._offsets
        return infeasibility / seats

    def _clearances(self, lists: Candidates, prices: Tensor) -> Tensor:
        """How far each user's best surplus lies above the cutoff."""
        surplus, cutoffs = lists.values - prices.index_select(0, lists.items), lists.cutoffs[: self._size]
        # A list that holds every item has no cutoff.
        if to_host(cutoffs.isneginf().any()):
            cutoffs = torch.where(cutoffs.isneginf(), minima(lists.users, surplus, self._size).clamp_(max=0), cutoffs)
        best = maxima(lists.users, surplus, self._size)
        return best.masked_fill_(best == -inf, torch.nan) - cutoffs


def _typical(numbers: Tensor) -> float:
    return float(to_host(numbers.nanmedian().nan_to_num_(0, 0, 0)))


def _in_use(retriever: Retriever, lists: Candidates, shares: Tensor) -> list[Tensor]:
    """A few pairs for each user, drawn by their shares. With them, new lists cannot be worse than the old."""
    draws = retriever.noise.roll(int(retriever.generator.integers(len(retriever.noise)))).neg_().exp_()
    return select(_KEPT * shares > draws.index_select(0, lists.users + lists.items), *lists[:3])


def _joined(lists: Candidates, more: list[Tensor], width: int) -> Candidates:
    users, items, values = (torch.cat(column) for column in zip(lists[:3], more, strict=True))
    keys, order = (users * width + items).sort(stable=True)
    [order] = select(keys.diff(prepend=keys[:1] - 1) > 0, order)
    return Candidates(users[order], items[order], values[order], lists.cutoffs)


def _scale_epsilon(dual: EntropicDual, temperature: float, items: int) -> None:
    """Drop the users whose choice is plain, and balance the others at a third of the temperature, in turn."""
    before = inf
    dual.narrow(_MARGIN)
    while _FRACTIONAL * items < len(dual.places) < _STALLED * before:
        before, temperature = len(dual.places), temperature / 3
        dual.balance(temperature, 3 * _MARGIN * temperature, _NEWTON_STEPS, max(0.02 * items, dual.size / 1500))
        dual.narrow(_MARGIN)
