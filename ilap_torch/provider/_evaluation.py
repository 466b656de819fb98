"""This module measures how well a provider predicts rewards that it was not shown."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from ilap_torch.core.seeding import spread_sample
from ilap_torch.learning.bayes import sigmoid_scale
from ilap_torch.policies import Events, Purchases
from ilap_torch.provider._baselines import baselines
from ilap_torch.provider._provider import Provider

# This much at each end lies outside the 90% interval.
_TAIL = 0.05
# The distribution of amounts is that of at most this many shown rewards.
_SAMPLE = 100_000
# The model is better than the baseline if it wins by this many standard errors.
_SURE = 2
# A simple predictor of amounts may predict 0 or less, which counts as this share of the mean.
_LEAST_SHARE = 0.05

Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Evaluation(NamedTuple):
    """The `baseline` is the best simple predictor. `coverage_90` is None for a policy that has no deviations."""

    rmse: float
    baseline_rmse: float
    coverage_90: float | None
    held_out: int
    beats_baseline: bool
    baseline: str


def evaluate(provider: Provider, shown: Events, held_out: Events) -> Evaluation:
    """The provider has observed the rewards that were `shown`. Users and items are given by their places.

    Of a purchase it predicts the chance, at that price.

    Example:
        >>> provider, shown = Provider(1, 1), Feedback(np.zeros(2, int), np.zeros(2, int), np.array([0.25, 0.75]))
        >>> provider.observe(*shown)
        >>> evaluate(provider, shown, held_out=shown._replace(rewards=np.ones(2))).baseline_rmse
        0.5
    """
    count = len(held_out.rewards)
    rewards = held_out.rewards
    sample = shown.some(spread_sample(len(shown.rewards), _SAMPLE))
    users = np.array(provider.users, dtype=object)
    items = np.array(provider.items, dtype=object)
    means, deviations = provider.predict(
        users[np.append(held_out.users, sample.users)], items[np.append(held_out.items, sample.items)]
    )
    means, fitted = np.split(means, [count])
    deviations = deviations[:count]
    if isinstance(held_out, Purchases):
        means = expit((means - held_out.prices) / sigmoid_scale(provider.noise**2, deviations**2))
    errors = _squared_errors(means, rewards)
    name, baseline = _best_baseline(shown, held_out, _squared_errors)
    gains = baseline - errors
    # A few large amounts decide their squared errors, by which even the true means would seldom be sure to win.
    if provider.likelihood == "amount" and shown.rewards.mean() > 0:
        loss = partial(_gamma_losses, _LEAST_SHARE * shown.rewards.mean())
        gains = _best_baseline(shown, held_out, loss)[1] - loss(means, rewards)
    is_sure = count > 1 and gains.mean() > _SURE * gains.std(ddof=1) / np.sqrt(count)
    beats = is_sure and errors.mean() < baseline.mean()

    if provider.likelihood in ("binary", "purchase"):
        below = np.where(rewards > 0, 1 - means, 0)
        upto = np.where(rewards > 0, 1, 1 - means)
    elif provider.likelihood == "amount":
        ratios = np.sort(sample.rewards / fitted)
        below = np.searchsorted(ratios, rewards / means, "left") / len(ratios)
        upto = np.searchsorted(ratios, rewards / means, "right") / len(ratios)
    else:
        below = upto = ndtr((rewards - means) / np.hypot(deviations, provider.noise))
    coverage = None
    if not np.isnan(deviations).any():
        coverage = float(covered(below, upto).mean())
    rmse = float(np.sqrt(errors.mean()))
    baseline_rmse = float(np.sqrt(baseline.mean()))
    return Evaluation(rmse, baseline_rmse, coverage, count, bool(beats), name)


def _best_baseline(shown: Events, held_out: Events, loss: Loss) -> tuple[str, np.ndarray]:
    """Return the name of the simple predictor with the least loss, and its losses [K]."""
    predictors = baselines(shown, held_out.users, held_out.items)
    losses = ((name, loss(means, held_out.rewards)) for name, means in predictors)
    return min(losses, key=lambda named: named[1].mean())


def _squared_errors(means: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    return (means - rewards) ** 2


def _gamma_losses(least: float, means: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """Return a loss on relative errors that the true means minimise. No prediction counts as less than `least`."""
    means = np.maximum(means, least)
    return rewards / means + np.log(means)


def covered(below: np.ndarray, upto: np.ndarray) -> np.ndarray:
    """Return how much of each reward [K] lies in the middle 90%, from the chances of less, and of no more.

    A value that has a chance of its own, such as no click, may lie there in part.
    """
    inside = upto.clip(_TAIL, 1 - _TAIL) - below.clip(_TAIL, 1 - _TAIL)
    return np.divide(inside, upto - below, out=1.0 * (np.abs(upto - 0.5) <= 0.5 - _TAIL), where=upto > below)
