"""The entropic dual over candidate lists.

Its prices clear a market in which choices are a little random. They tend to an equilibrium as the temperature falls.
"""

from math import exp, inf

import numpy as np

from ilap_torch.core.compiling import compiled
from ilap_torch.core.shards import shards
from ilap_torch.market._arrays import Array, beside, maxima, namespace, nonzero, ranks, select, sums, to_host
from ilap_torch.market.estimate._groups import Groups

# In temperatures. Keeps float32 products clear of overflow, and of denormals, which are very slow.
_LOG_LIMIT = 28.0
# In seats for each temperature. An item that nobody is near to choosing must still take steps of a finite size.
_LEAST_SLOPE = 1e-3


class EntropicDual:
    """Listed pairs [K], whose users take shares of them that fall smoothly with the price.

    With a demand of one these are logit shares. Otherwise each is logistic about the user's level, the surplus at
    which the shares add up to the demand, so that nobody takes an item twice. Items sell between their `bounds` [2, M],
    and within those of their `groups`.

    `places` says where the pairs that are still fractional stood at first, and `fixed` where those that are taken did.
    """

    def __init__(
        self,
        users: Array,
        items: Array,
        surplus: Array,
        demands: Array,
        bounds: Array,
        prices: Array,
        outside: float,
        groups: Groups | None = None,
    ) -> None:
        xp, size = namespace(users), len(demands)
        self._groups = groups
        self._first_bounds = bounds
        self.users, self.items, self.surplus, self.bounds, self.outside = users, items, surplus, bounds, outside
        self.demands, self.prices = xp.asarray(demands, dtype=surplus.dtype), prices
        self.places, self.fixed = xp.arange(len(users), device=users.device), [users[:0]]
        self._levels = chosen = maxima(users, size, surplus)
        if to_host((demands > 1).any()):
            holders, chosen = select(ranks(users, size, surplus) < demands[users], users, surplus)
            self._levels = -maxima(holders, size, -chosen)
        self._level(*select(chosen > -inf, chosen - outside))

    def _level(self, chosen: Array) -> None:
        """Shift all prices alike, until there is a seat on sale for each `chosen` pair that is worth having.

        Nothing else would find that level, since the dual is nearly flat along it.
        """
        xp = namespace(chosen)
        minimums, capacities = self.bounds
        if self._groups:
            minimums, capacities = beside(chosen, self._groups.in_proportion(to_host(self.bounds)))
        surpluses, counts = shards().sketch(to_host(np.sort(chosen) if xp is np else chosen.sort().values))
        # In whole 256ths of a seat, which add up alike in any order.
        seats = (256 * to_host(capacities - minimums)).astype(np.int64)
        shift = _first_to_reach(
            256 * (counts.sum() - to_host(minimums.sum())), (surpluses, 256 * counts), (-to_host(self.prices), seats)
        )
        moves = xp.where(minimums > 0, shift, (-self.prices).clip(min=shift))
        self.prices, self.surplus = self.prices + moves, self.surplus - moves[self.items]
        self._levels = xp.where(xp.isfinite(self._levels), self._levels - shift, self.outside).clip(min=self.outside)

    def balance(self, temperature: float, radius: float, steps: int, tolerance: float) -> float:
        """Move prices by at most `radius` temperatures, until `tolerance` of demand is misplaced.

        Returns how much is.
        """
        xp, (minimums, capacities), levels = namespace(self.surplus), self.bounds, self._levels
        odds, nothing = (
            xp.exp((each / temperature).clip(-_LOG_LIMIT, _LOG_LIMIT))
            for each in (self.surplus - levels[self.users], self.outside - levels)
        )
        scales, self.shares, free = xp.ones_like(levels), xp.empty_like(odds), -self.prices / temperature
        moves = stride = before = xp.zeros_like(free)
        respond = _compiled_response if xp is np else _response
        for step in range(1, steps + 1):
            loads, slopes = respond((self.users, self.items, odds, self.shares), (self.demands, nothing, scales), moves)
            # Processors round differently. With the first's signs of the prices, all processes stop at the same step.
            loads, slopes, signs = shards().sum(xp.stack([loads, slopes, xp.sign(moves - free) * shards().is_first]))
            if self._groups:
                minimums, capacities = self._within_groups(self._groups, loads, slopes, moves - free)
            # An item with a price must sell out, and one with a subsidy must sell its minimum.
            sold = xp.minimum(xp.maximum(loads, minimums), capacities)
            excess = loads - xp.where(signs > 0, capacities, xp.where(signs < 0, minimums, sold))
            sizes = abs(excess)
            if step == steps or (step % 2 == 0 and _total(sizes) <= tolerance):
                break
            # Barzilai and Borwein's step (1988), scaled by the Hessian's diagonal and damped far from balance.
            weights, change = 1 / (slopes + sizes / 2 + _LEAST_SLOPE), before - excess
            length = (stride @ change / ((change * weights) @ change + 1e-20)).clip(0.5, 100) if step > 1 else 1
            moved = (moves + (length * weights * excess).clip(-3, 3)).clip(-radius, radius)
            # A price stops at zero on its way through.
            moved = xp.where((moves - free) * (moved - free) < 0, free, moved)
            moves, stride, before = moved, moved - moves, excess
        moves = shards().first(moves)
        self.temperature, self.moves = temperature, moves * temperature
        self._levels = levels + temperature * xp.log(scales)
        self.prices = xp.where(moves == free, 0, self.prices + self.moves)
        self.surplus = self.surplus - self.moves[self.items]
        return _total(sizes)

    def _within_groups(self, groups: Groups, loads: Array, slopes: Array, prices: Array) -> Array:
        """Return what the groups leave of the bounds [2, M], at these loads and these prices in temperatures."""
        xp = namespace(loads)
        sold = self._first_bounds[1] - self.bounds[1]
        slopes = slopes + _LEAST_SLOPE
        terms = to_host(xp.stack([*self._first_bounds, sold + loads + slopes * prices, slopes]))
        return shards().first(beside(loads, groups.tightened(terms[:2], *terms[2:])) - sold)

    def narrow(self, margin: float) -> None:
        """Drop the pairs that the last `balance` had surely taken or left, by `margin` temperatures."""
        xp, size, fixed = namespace(self.shares), len(self.demands), self.shares > 1 - exp(-margin)
        taken = sums(select(fixed, self.users)[0], size)
        # A level that has not settled may hand out too much.
        fixed &= (fits := taken <= self.demands)[self.users]
        left = self.demands - xp.asarray(taken * fits, dtype=self.demands.dtype)
        places, items = select(fixed, self.places, self.items)
        self.fixed.append(places)
        self.bounds = self.bounds - xp.asarray(shards().sum(sums(items, len(self.prices))), dtype=left.dtype)
        kept = nonzero((self.shares > exp(-margin)) & ~fixed & (left > 0)[self.users])
        users, self.items, self.surplus, self.places = (
            each[kept] for each in (self.users, self.items, self.surplus, self.places)
        )
        present = sums(users, size) > 0
        self.users, (self.demands, self._levels) = (present.cumsum(0) - 1)[users], select(present, left, self._levels)


def _total(numbers: Array) -> float:
    """In fixed point, which adds up alike in any order."""
    xp = namespace(numbers)
    return int(to_host(xp.asarray(numbers * 2**30, dtype=xp.int64).sum())) / 2**30


def _first_to_reach(target: float, many: tuple[np.ndarray, ...], few: tuple[np.ndarray, ...]) -> float:
    """The least of some numbers at which their weights add up to the `target`, or the greatest. The `many` ascend."""
    order = few[0].argsort()
    places = np.searchsorted(many[0], few[0][order])
    numbers, weights = (np.insert(long, places, short[order]) for long, short in zip(many, few, strict=True))
    return float(numbers[min((weights.cumsum() < target).sum(), len(numbers) - 1)])


def _response(pairs: tuple[Array, ...], by_user: tuple[Array, ...], moves: Array) -> tuple[Array, Array]:
    """Each item's load [M] and its slope, after the prices' `moves` [M] in temperatures.

    `pairs` are the users, items, odds and shares [K]. `by_user` are the demands, the odds of getting nothing, and the
    levels as scales of the odds [n]. The scales take a step toward the demands. They and the shares are written.
    """
    (users, items, odds, shares), (demands, nothing, scales) = pairs, by_user
    odds, several = odds * (-moves).exp()[items], demands > 1
    own = odds * several[users]
    shares[:] = odds / (own + scales[users])
    taken, slopes = (sums(users, len(demands), each) for each in (shares, shares * (1 - shares)))
    stepped = (scales * ((taken - demands) / (slopes + 1e-6)).clip(-2, 2).exp()).maximum(nothing)
    scales[:] = stepped.where(several, scales * taken + nothing).clip(exp(-_LOG_LIMIT), 1e30)
    shares[:] = odds / (own + scales[users])
    slopes = shares * (1 - shares) / (1 + several[users])
    return sums(items, len(moves), shares), sums(items, len(moves), slopes)


@compiled(*(f"(Tuple((i8[::1], i8[::1], {f}, {f})), UniTuple({f}, 3), {f})" for f in ("f4[::1]", "f8[::1]")))
def _compiled_response(pairs: tuple[Array, ...], by_user: tuple[Array, ...], moves: Array) -> tuple[Array, Array]:
    (users, items, odds, shares), (demands, nothing, scales), one = pairs, by_user, moves.dtype.type(1)
    totals, by_item, discounts = np.zeros((2, len(demands)), odds.dtype), np.zeros((len(moves), 2)), np.exp(-moves)
    # With demands of one, a pair needs no division and no look at its user's demand.
    logit = demands.max() <= 1 if len(demands) else True
    for k in range(len(users)):
        user, own = np.uint64(users[k]), odds[k] * discounts[np.uint64(items[k])]
        shares[k] = own
        if not logit and demands[user] > 1:
            own /= own + scales[user]
            totals[1, user] += own * (one - own)
        totals[0, user] += own
    for n in range(len(demands)):
        scale = totals[0, n] + nothing[n]
        if demands[n] > 1:
            step = (totals[0, n] - demands[n]) / (totals[1, n] + 1e-6)
            scale = max(scales[n] * exp(min(max(step, -2), 2)), nothing[n])
        scales[n] = min(max(scale, exp(-_LOG_LIMIT)), 1e30)
        totals[0, n] = one / scales[n]
    for k in range(len(users)):
        user, item = np.uint64(users[k]), np.uint64(items[k])
        if logit or demands[user] <= 1:
            share = shares[k] * totals[0, user]
            slope = share * (one - share)
        else:
            share = shares[k] / (shares[k] + scales[user])
            slope = share * (one - share) / (one + one)
        shares[k] = share
        by_item[item, 0] += share
        by_item[item, 1] += slope
    return by_item[:, 0].astype(odds.dtype), by_item[:, 1].astype(odds.dtype)
