"""`backtest` estimates what a provider's offers would have earned."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ilap_torch.core.errors import InputError, check_whole
from ilap_torch.core.frames import is_pandas, side_by_side
from ilap_torch.core.seeding import stream
from ilap_torch.market import Allocation, numeric_array
from ilap_torch.policies import Feedback, choose_parts, find_algorithm
from ilap_torch.provider._intake import delivery
from ilap_torch.provider._off_policy import Judged, correction
from ilap_torch.provider._provider import Provider
from ilap_torch.provider._types import Counts, Ids, Offers
from ilap_torch.provider._vocabulary import Id, Vocabulary, checked_ids

# At most this share of a log judges. More would narrow the interval, but for offers that were learnt from little.
_JUDGING = 0.6
# These keywords would make the offers other than the log can judge.
_REFUSED = "objective", "randomise", "group"
_NO_PROPENSITIES = (
    "A backtest needs the chance with which the log's system chose each item, and no row has one. Without that, what "
    "was never shown cannot be told from what did badly. Make offers with a share at random, log their propensities, "
    "and come back."
)


@dataclass(frozen=True)
class Backtest:
    """This is what the `offer` would have earned, as the mean reward of an offered pair.

    Attributes:
        estimate: of that mean.
        low, high: its 95% interval.
        offer: the offers that were judged, which were learnt from the rest of the log.
        logged: the log's own mean reward.
        effective_size: how many equal rows the estimate rests on.
        forecast: the model's own mean for the offers. It tends to be too high, since they are where it hopes most.
        predicted, observed: the model's prediction and the reward of each row that judged, for a calibration plot.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> users, items = rng.integers(20, size=600), rng.integers(2, size=600)
        >>> result = backtest(users, items, rng.normal(items, 0.1), 0.5, capacities=20)
        >>> round(result.logged, 1), round(result.estimate, 1)
        (0.5, 1.0)
    """

    estimate: float
    low: float
    high: float
    offer: Offers = field(repr=False)
    logged: float
    effective_size: float
    forecast: float
    predicted: np.ndarray = field(repr=False)
    observed: np.ndarray = field(repr=False)


def backtest(
    user_ids: Ids,
    item_ids: Ids,
    rewards: ArrayLike,
    propensities: ArrayLike | None,
    capacities: Counts,
    seed: int = 0,
    *,
    times: ArrayLike | None = None,
    **keywords: Any,
) -> Backtest:
    """Estimate what a provider's offers would have earned, from a log in which chance had a part.

    A provider learns from one part of the log and makes a round of offers. The other part judges them.

    Args:
        user_ids, item_ids, rewards, times: the log [K], as for `Provider.observe`.
        propensities: the chance [K] that the log's system had of choosing each row's item for its user, or one number
            for all. A row with NaN or None only teaches.
        capacities: as for `Provider.offer`.
        seed: splits the log, and is the provider's.
        keywords: any others of `Provider` and of its `offer`. By default the `users` and `items` are those in the log
            and in any mapping of capacities or demands, sorted, and `max_reward` is the largest usual reward.

    Returns:
        The estimate and its interval, as the mean reward of an offered pair.

    Raises:
        InputError: if an argument is malformed, no row has a propensity, or too few rows match the offers.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> users, items = rng.integers(20, size=600), rng.integers(2, size=600)
        >>> result = backtest(users, items, rng.normal(items, 0.1), 0.5, capacities=20)
        >>> result.low < 1 < result.high
        True
    """
    for name in _REFUSED:
        if name in keywords:
            raise InputError(f"backtest takes no {name}. It judges which items are offered, by one process.")
    if propensities is None:
        raise InputError(_NO_PROPENSITIES)
    terms = {name: keywords.pop(name) for name in keywords.keys() & signature(Provider.offer).parameters.keys()}
    columns = {"user_ids": user_ids, "item_ids": item_ids, "rewards": rewards, "times": times}
    *lined_up, propensities = side_by_side(**columns, propensities=propensities)
    columns = dict(zip(columns, lined_up, strict=True))
    users = _side("user", keywords.pop("users", None), columns["user_ids"], terms.get("demands"))
    items = _side("item", keywords.pop("items", None), columns["item_ids"], capacities)
    log, moments, _ = delivery(users, items, **columns, event_ids=None)
    assert isinstance(log, Feedback)
    chances = _chances(propensities, columns["rewards"], len(log.rewards))
    judges = held_back(chances, seed)

    if "max_reward" not in keywords:
        model = choose_parts(find_algorithm(keywords.get("algorithm", "bayes")), {}).model
        _require_finite(log.rewards)
        keywords["max_reward"] = model.top_of_scale(log.rewards[model.are_usual(log.rewards, log.items)]) or 1.0
    provider = Provider(users.ids, items.ids, seed=seed, **keywords)
    taught = log.some(~judges)
    taught_times = None if moments is None else moments[~judges]
    provider.observe(users.named(taught.users), items.named(taught.items), taught.rewards, times=taught_times)
    return judged_offers(provider, partial(provider.offer, capacities, **terms), log, chances, judges)


def held_back(propensities: np.ndarray, seed: int) -> np.ndarray:
    """Say which rows [K] are to judge, by chance among those that have a propensity.

    Args:
        propensities: NaN for the rows that have none.
        seed: names the draw.
    """
    able = np.flatnonzero(~np.isnan(propensities))
    if not len(able):
        raise InputError(_NO_PROPENSITIES)
    drawn = stream(check_whole("seed", seed, 0), 0, "backtest").permutation(able)
    judges = np.zeros(len(propensities), bool)
    judges[drawn[: int(_JUDGING * len(propensities))]] = True
    return judges


def judged_offers(
    provider: Provider, offer_round: Callable[[], Offers], log: Feedback, propensities: np.ndarray, judges: np.ndarray
) -> Backtest:
    """Make a round of offers, and judge them.

    Args:
        provider: has observed the rows of the log that do not judge.
        offer_round: has it make the offers.
        log, propensities, judges: all rows [K] by the places of its users and items, their chances, and which
            of them judge.
    """
    _require_finite(log.rewards)
    rows = log.some(judges)
    users = provider._users
    items = provider._items
    predicted = provider.predict(users.named(rows.users), items.named(rows.items)).mean
    outlook = provider._bandit.look()
    offer = offer_round()
    if not offer.users:
        raise InputError("Nobody would be offered anything, so there is nothing to judge. Check the capacities.")
    offered = users.places(offer.users)
    pairs = Allocation(offered, items.places(offer.items))
    matches = np.isin(rows.users * len(items) + rows.items, pairs.users * len(items) + pairs.items)
    found = correction(Judged(rows.users, rows.rewards - predicted, propensities[judges], matches), offered)
    with provider._bandit.working("backtest"):
        expected = provider._bandit.prediction(outlook.believe(), pairs, outlook.reward_range)
    forecast = float(expected.mean.mean())
    return Backtest(
        estimate=forecast + found.error,
        low=forecast + found.low,
        high=forecast + found.high,
        offer=offer,
        logged=float(log.rewards.mean()),
        effective_size=found.effective_size,
        forecast=forecast,
        predicted=predicted,
        observed=rows.rewards,
    )


def _side(side: str, given: Any, logged: Any, counts: Any) -> Vocabulary:
    """Return the ids that were given, or else those in the log and among the keys of the counts."""
    if given is not None:
        return Vocabulary(side, given)
    ids: set[Id] = set(checked_ids(side, logged))
    if isinstance(counts, Mapping) or (is_pandas(counts) and counts.index.isin(ids).any()):
        ids |= set(checked_ids(side, list(counts.keys())))
    return Vocabulary(side, sorted(ids, key=lambda name: (type(name).__name__, name)))


def _chances(given: Any, rewards: Any, count: int) -> np.ndarray:
    """Return a propensity or NaN for each of so many rows, which are those whose rewards are not masked."""
    chances = numeric_array("propensities", given)
    if np.ma.isMaskedArray(rewards) and chances.shape == rewards.shape:
        chances = chances[~np.ma.getmaskarray(rewards)]
    if chances.shape not in ((), (count,)):
        raise InputError(f"There are {count:,} rewards and propensities of shape {chances.shape}. Give one for each.")
    chances = np.full(count, chances)
    wrong = np.flatnonzero((chances <= 0) | (chances > 1))
    if len(wrong):
        place = wrong[0]
        raise InputError(
            f"The propensity at position {place} is {chances[place]:g}. Each must be above 0 and at most 1, or NaN."
        )
    return chances


def _require_finite(rewards: np.ndarray) -> None:
    wrong = np.flatnonzero(~np.isfinite(rewards))
    if len(wrong):
        place = wrong[0]
        raise InputError(f"The reward at position {place} is {rewards[place]}. Leave out the rows that have none.")
