"""This module holds the entropic dual over candidate lists.

Its prices clear a market in which choices are a little random. They tend to an equilibrium as the temperature falls.
"""

from math import exp, inf
from typing import NamedTuple

import numpy as np

from ilap_torch.core.fused import fused
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market._arrays import (
    Array,
    all_to_host,
    beside,
    cast,
    counts,
    maxima,
    namespace,
    ranks,
    select,
    to_host,
)
from ilap_torch.market.estimate._balance import LEAST_SLOPE, Effort, balance
from ilap_torch.market.estimate._demand import Choices
from ilap_torch.market.estimate._groups import Groups


class EntropicDual:
    """These are listed pairs [K], whose users take shares of them that fall smoothly with the price.

    What belongs to the pairs and the users stays on their device, and what belongs to the items is on the host.

    Args:
        users, items, surplus: the pairs [K], and their values minus their prices.
        demands: each user's [n]. If `has_several` is false, none is above one.
        bounds: the least and the most [2, M] that each item sells. Their `groups` may have bounds too.
        prices: those to start from [M].
        outside: the surplus of getting nothing.
        shards: the processes that share the users.

    Attributes:
        places: where the pairs that are still fractional stood at first.
        fixed: where those that are taken did.
        sold: how many of those each item has [M], in all processes.
    """

    def __init__(
        self,
        users: Array,
        items: Array,
        surplus: Array,
        demands: Array,
        bounds: np.ndarray,
        prices: np.ndarray,
        outside: float,
        groups: Groups | None = None,
        has_several: bool = True,
        shards: Shards = ALONE,
    ) -> None:
        xp = namespace(users)
        size = len(demands)
        self.users = users
        self.items = items
        self.surplus = surplus
        self.demands = cast(demands, surplus.dtype)
        self.bounds = self._first_bounds = bounds
        self.prices = prices
        self.outside = outside
        self._groups = groups
        self._shards = shards
        self.places = xp.arange(len(users), device=users.device)
        self.fixed = [users[:0]]
        self.sold = np.zeros(len(prices), np.int64)

        if has_several:
            holders, chosen = select(ranks(users, size, surplus) < demands[users], users, surplus)
            levels = -maxima(holders, size, -chosen)
            self._levels = xp.where(levels < inf, levels, -inf)
        else:
            self._levels = chosen = maxima(users, size, surplus)
        self._level(chosen)

    def _level(self, chosen: Array) -> None:
        """Shift all prices alike, until there is a seat on sale for each `chosen` pair that is worth having.

        Nothing else would find that level, since the dual is nearly flat along it.
        """
        minimums, capacities = self.bounds
        if self._groups:
            minimums, capacities = self._groups.in_proportion(self.bounds).astype(self.bounds.dtype)
        if namespace(chosen) is np:
            ascending = np.sort(chosen)
        else:
            ascending = to_host(chosen.sort().values)
        surpluses, weights = self._shards.sketch(ascending[ascending.searchsorted(-inf, "right") :] - self.outside)
        # These are whole 256ths of a seat, which add up alike in any order.
        seats = (256 * (capacities - minimums)).astype(np.int64)
        shift = _first_to_reach(
            256 * (weights.sum() - minimums.sum()), (surpluses, 256 * weights), (-self.prices, seats)
        )

        moves = np.where(minimums > 0, shift, (-self.prices).clip(min=shift))
        self.prices = self.prices + moves
        self._charge(moves)
        self._levels = (self._levels - shift).clip(min=self.outside)

    def balance(self, temperature: float, effort: Effort) -> float:
        """Move the prices toward balance at this temperature, and return how much demand is still misplaced."""
        pairs = self.users, self.items, self.surplus
        self._choices = choices = Choices(*pairs, self.demands, self._levels, self.outside, temperature)
        free = -self.prices / temperature
        tightened = self._within_groups if self._groups else None
        moves, misplaced = balance(choices, self.bounds, free, effort, tightened, self._shards)

        self.temperature = temperature
        self.moves = moves * temperature
        self.shares = choices.shares
        self.prices = np.where(moves == free, 0, self.prices + self.moves)
        self._charge(self.moves)
        self._levels = self._levels + temperature * namespace(choices.scales).log(choices.scales)
        return misplaced

    def narrow(self, margin: float) -> None:
        """Drop the pairs that the last `balance` had surely taken or left, by `margin` temperatures."""
        verdict = _judged(self._choices, len(self.prices), exp(-margin))
        del self._choices
        self.fixed += select(verdict.taken, self.places, count=verdict.sold.sum())
        sold = self._shards.sum(verdict.sold)
        self.sold += sold
        self.bounds = self.bounds - sold.astype(self.bounds.dtype)

        columns = self.users, self.items, self.surplus, self.places
        users, self.items, self.surplus, self.places = select(verdict.open, *columns, count=verdict.open_count)
        self.users = (verdict.present.cumsum(0) - 1)[users]
        self.demands, self._levels = select(verdict.present, verdict.left, self._levels, count=verdict.present_count)

    def _charge(self, moves: np.ndarray) -> None:
        self.surplus = self.surplus - beside(self.surplus, moves)[self.items]

    def _within_groups(self, loads: Array, slopes: Array, prices: Array) -> Array:
        """Return what the groups leave of the bounds [2, M], at these loads and these prices in temperatures."""
        assert self._groups is not None
        sold = self._first_bounds[1] - self.bounds[1]
        loads, slopes, prices = all_to_host(loads, slopes + LEAST_SLOPE, prices)
        bounds = self._groups.tightened(self._first_bounds, sold + loads + slopes * prices, slopes)
        return beside(self.surplus, self._shards.first(bounds.astype(sold.dtype) - sold))


class Verdict(NamedTuple):
    """It says which pairs [K] are surely `taken`, and which are still `open`. Its counts are on the host.

    Attributes:
        left: the demand [n] that the pairs taken leave.
        present: which users [n] have an open pair.
        sold: how many pairs are taken of each item [M].
    """

    taken: Array
    open: Array
    left: Array
    present: Array
    sold: np.ndarray
    open_count: int
    present_count: int


@fused("ilap_torch.market.estimate._triton_demand", "judged")
def _judged(choices: Choices, width: int, doubt: float) -> Verdict:
    """Settle the pairs whose shares are within `doubt` of 0 or 1."""
    xp = namespace(choices.users)
    users = choices.users
    size = len(choices.demands)
    taken = choices.shares > 1 - doubt
    owned = counts(users, size, taken)
    # A level that has not settled may hand out too much.
    fits = owned <= choices.demands
    taken &= fits[users]
    left = choices.demands - cast(owned * fits, choices.dtype)

    is_open = (choices.shares > doubt) & ~taken & (left > 0)[users]
    present = counts(users, size, is_open) > 0
    sold, *sizes = all_to_host(
        counts(choices.items, width, taken), xp.count_nonzero(is_open), xp.count_nonzero(present)
    )
    return Verdict(taken, is_open, left, present, sold, *map(int, sizes))


def _first_to_reach(target: float, many: tuple[np.ndarray, ...], few: tuple[np.ndarray, ...]) -> float:
    """Return the least of some numbers at which their weights add up to the `target`, or else the greatest.

    Both groups are numbers with their weights, and the `many` ascend.
    """
    order = few[0].argsort()
    places = np.searchsorted(many[0], few[0][order])
    numbers, weights = (np.insert(long, places, short[order]) for long, short in zip(many, few, strict=True))
    return float(numbers[min((weights.cumsum() < target).sum(), len(numbers) - 1)])
