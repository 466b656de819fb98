"""Choose the seats for one request, or for a round. Nothing here touches the database."""

from typing import NamedTuple

import numpy as np

from ilap_torch.service._gains import chances_of, gains_of
from ilap_torch.service._view import View


class Seat(NamedTuple):
    """The `user` is a place in the request, and the `item` one in the view."""

    user: int
    item: int
    price: float
    chance: float
    propensity: float | None


def seats_for_request(
    view: View, scores: np.ndarray, left: np.ndarray, count: int, by_lot: bool, now: float
) -> list[Seat]:
    """Return up to `count` seats of different items, best first, for one user's `scores` [M, W].

    `left` [M] has the seats that this user may have. If one goes `by_lot`, it comes first.
    """
    draws = view.draws
    prices, costs = view.quotes(now)
    gains = gains_of(scores, costs, view.floors, view.reserves).gains
    # The last draw is that for taking nothing.
    noise = draws.gumbel(0, view.temperature, len(gains) + 1)
    gains = np.where(left > 0, gains + noise[:-1] - noise[-1], 0)
    propensities: dict[int, float | None] = {}
    if by_lot and left.any():
        item, propensity = _draw(left, draws)
        propensities[item] = propensity
    for item in np.argsort(-gains)[:count].tolist():
        if gains[item] > 0 and len(propensities) < count:
            propensities.setdefault(item, None)
    chances = chances_of(scores, prices)
    return [Seat(0, item, float(prices[item]), float(chances[item]), each) for item, each in propensities.items()]


def seats_for_round(view: View, scores: np.ndarray, demands: np.ndarray, share: float, now: float) -> list[Seat]:
    """Return the best allocation of all that is left among users with these `scores` [N, M, W] and `demands` [N].

    First, this `share` of them get a seat by lot. Under welfare the prices are the lowest of an equilibrium, above the
    floors. Under revenue they are the posted ones, at which the allocation takes the most.
    """
    from ilap_torch.market import solve_market

    draws = view.draws
    left = view.left(now)
    demands = demands.copy()
    prices = view.quotes(now).prices
    if view.for_revenue:
        values = prices * chances_of(scores, prices)
    else:
        values = scores[..., 0] - view.reserves
    propensities: dict[tuple[int, int], float | None] = {}
    eligible = np.ones(values.shape, bool)
    for user in draws.permutation(np.flatnonzero((demands > 0) & (draws.random(len(demands)) < share))).tolist():
        if not left.any():
            break
        item, propensity = _draw(left, draws)
        propensities[user, item] = propensity
        left[item] -= 1
        demands[user] -= 1
        eligible[user, item] = False

    result = solve_market(values, left, demands, eligible, seed=int(draws.integers(2**31)), device="cpu")
    if not view.for_revenue:
        prices = view.floors + result.prices
    best_first = np.argsort(-values[result.users, result.items], stable=True)
    pairs = zip(result.users[best_first].tolist(), result.items[best_first].tolist(), strict=True)
    propensities |= dict.fromkeys(pairs)
    chances = chances_of(scores, prices)
    seats = [
        Seat(user, item, float(prices[item]), float(chances[user, item]), each)
        for (user, item), each in propensities.items()
    ]
    return sorted(seats, key=lambda seat: seat.user)


def _draw(left: np.ndarray, draws: np.random.Generator) -> tuple[int, float]:
    """Return any item that has a seat, and the chance that it had."""
    [places] = np.nonzero(left)
    return int(draws.choice(places)), 1 / len(places)
