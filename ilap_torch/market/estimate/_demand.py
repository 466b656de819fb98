"""Logit demand says how much of each item the users take, if their choices are a little random."""

from functools import cached_property
from math import exp

import numpy as np

from ilap_torch.core.compiling import compiled
from ilap_torch.core.fused import fused
from ilap_torch.market._arrays import Array, ByUser, namespace, sums

# In temperatures. This keeps float32 products clear of overflow, and of denormals, which are very slow.
LOG_LIMIT = 28.0
# A user's scale stays below this, so that it is finite in float32.
MOST_SCALE = 1e30


class Choices:
    """These are listed pairs [K] with their `surplus`, among which users choose at some `temperature`.

    With a demand of one the users take logit shares. Otherwise each share is logistic about the user's level, the
    surplus at which the shares add up to the demand, so that nobody takes an item twice.

    Attributes:
        demands, levels: each user's [n].
        outside: the surplus of getting nothing.
        scales: how far each level has moved since, as a factor [n] on the odds.
        shares: what each pair [K] got in the last response.
    """

    def __init__(
        self,
        users: Array,
        items: Array,
        surplus: Array,
        demands: Array,
        levels: Array,
        outside: float,
        temperature: float,
    ) -> None:
        self.users = users
        self.items = items
        self.surplus = surplus
        self.demands = demands
        self.levels = levels
        self.outside = outside
        self.temperature = temperature
        self.dtype = surplus.dtype
        self.device = surplus.device
        self.scales = namespace(levels).ones_like(levels)
        self.shares = namespace(surplus).empty_like(surplus)

    @cached_property
    def odds(self) -> Array:
        """These are the odds [K] of each pair, against its user's level."""
        return self._odds_of(self.surplus - self.levels[self.users])

    @cached_property
    def nothing(self) -> Array:
        """These are the odds [n] of getting nothing."""
        return self._odds_of(self.outside - self.levels)

    @cached_property
    def by_user(self) -> ByUser:
        return ByUser.of(self.users, len(self.demands))

    def _odds_of(self, margins: Array) -> Array:
        return namespace(margins).exp((margins / self.temperature).clip(-LOG_LIMIT, LOG_LIMIT))


def response(choices: Choices, moves: Array) -> tuple[Array, Array]:
    """Return each item's load [M] and its slope, after the prices' `moves` [M] in temperatures.

    The choices' scales take a step toward the demands, and their shares are written.
    """
    if namespace(moves) is not np:
        return _response_in_torch(choices, moves)
    pairs = choices.users, choices.items, choices.odds, choices.shares
    return _compiled_response(pairs, (choices.demands, choices.nothing, choices.scales), moves)


@fused("ilap_torch.market.estimate._triton_demand", "response")
def _response_in_torch(choices: Choices, moves: Array) -> tuple[Array, Array]:
    users = choices.users
    items = choices.items
    demands = choices.demands
    scales = choices.scales
    several = demands > 1
    odds = choices.odds * (-moves).exp()[items]
    own = odds * several[users]

    shares = odds / (own + scales[users])
    taken = sums(users, len(demands), shares)
    slopes = sums(users, len(demands), shares * (1 - shares))
    stepped = (scales * ((taken - demands) / (slopes + 1e-6)).clip(-2, 2).exp()).maximum(choices.nothing)
    scales[:] = stepped.where(several, scales * taken + choices.nothing).clip(exp(-LOG_LIMIT), MOST_SCALE)

    choices.shares = shares = odds / (own + scales[users])
    slopes = shares * (1 - shares) / (1 + several[users])
    return sums(items, len(moves), shares), sums(items, len(moves), slopes)


@compiled(*(f"(Tuple((i8[::1], i8[::1], {f}, {f})), UniTuple({f}, 3), {f})" for f in ("f4[::1]", "f8[::1]")))
def _compiled_response(pairs: tuple[Array, ...], by_user: tuple[Array, ...], moves: Array) -> tuple[Array, Array]:
    users, items, odds, shares = pairs
    demands, nothing, scales = by_user
    one = moves.dtype.type(1)
    totals = np.zeros((2, len(demands)), odds.dtype)
    by_item = np.zeros((len(moves), 2))
    discounts = np.exp(-moves)
    # With demands of one, a pair needs no division and no look at its user's demand.
    logit = demands.max() <= 1 if len(demands) else True
    for k in range(len(users)):
        user = np.uint64(users[k])
        own = odds[k] * discounts[np.uint64(items[k])]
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
        scales[n] = min(max(scale, exp(-LOG_LIMIT)), MOST_SCALE)
        totals[0, n] = one / scales[n]
    for k in range(len(users)):
        user = np.uint64(users[k])
        item = np.uint64(items[k])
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
