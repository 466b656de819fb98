"""This module estimates what some offers would have earned, from another system's log whose chances are known.

This is the doubly robust estimator (Dudik, Langford and Li, 2011): a model's forecast for the offers, plus the model's
mean error on the rows of the log that happen to match them. Each such row counts by the inverse of its chance.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ilap_torch.core.errors import InputError

# With fewer matching rows in effect, their mean is too far from Gaussian for an interval.
_LEAST_SIZE = 20
# The log must have had a chance to show at least this share of the offers.
_LEAST_OVERLAP = 0.8


class Judged(NamedTuple):
    """These are the rows [K] that were held back.

    Attributes:
        users: each one's user.
        errors: its reward minus the model's prediction.
        propensities: the chance of its item, for that user.
        matches: whether its pair is among the offers.
    """

    users: np.ndarray
    errors: np.ndarray
    propensities: np.ndarray
    matches: np.ndarray


class Correction(NamedTuple):
    """This is the model's mean `error` on the offers with its 95% interval, and the effective number of rows."""

    error: float
    low: float
    high: float
    effective_size: float


def correction(judged: Judged, offered_users: np.ndarray) -> Correction:
    """Estimate the model's mean error on the offers, which are to these users [P]. Too little overlap is refused."""
    users = judged.users[judged.matches]
    rows_of_users = np.bincount(judged.users, minlength=offered_users.max() + 1)
    # Each offer counts alike, however often its user is in the log.
    weights = 1 / (judged.propensities[judged.matches] * rows_of_users[users])
    if len(weights):
        size = float(weights.sum() ** 2 / (weights @ weights))
    else:
        size = 0.0
    _require_overlap(weights, size, int(np.count_nonzero(rows_of_users[offered_users])))

    weights = weights / weights.sum()
    errors = judged.errors[judged.matches]
    error = float(weights @ errors)
    everywhere = judged.errors - judged.errors.mean()
    # A few rows may by chance all be alike, as when none of them is a click. All the rows then tell their variance.
    own = weights**2 @ (errors - error) ** 2 * size / (size - 1)
    variance = max(own, everywhere.var() / size)
    # Skewed rewards vary more where their mean lies further out, which widens that side. For clicks it is Wilson's.
    growth = (everywhere**3).mean() / (everywhere.var() or 1) * (weights**3).sum() * size
    quantile = float(stdtrit(size - 1, 0.975))
    centre = quantile**2 * float(growth) / 2
    radius = sqrt(quantile**2 * variance + centre**2)
    even = quantile * sqrt(variance)
    return Correction(error, error + min(centre - radius, -even), error + max(centre + radius, even), size)


def _require_overlap(weights: np.ndarray, size: float, offers: int) -> None:
    """The weights add up to about the number of offers whose users have rows, if each had a chance."""
    if size < _LEAST_SIZE:
        raise InputError(
            f"The log overlaps too little with the offers: {len(weights):,} of the rows that judge match one, which is "
            f"{size:.1f} in effect, and at least {_LEAST_SIZE} are needed. Give a longer log, or a larger share of it "
            "with a propensity. The share that matches is about one in the number of items."
        )
    if weights.sum() * (1 + 3 / sqrt(size)) < _LEAST_OVERLAP * offers:
        raise InputError(
            f"The log overlaps too little with the offers: its system could have shown only about "
            f"{weights.sum() / offers:.0%} of them, or else its propensities are too high. Keep to the pairs that it "
            "could show, with `eligible` or the capacities, or make offers with `randomise` and log those."
        )
