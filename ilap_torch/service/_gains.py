"""This module holds what an offer is expected to gain.

A request gets the items of greatest gain, and the prices are planned for that.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, wrightomega


class Gains(NamedTuple):
    """These are the pairs' expected `gains` [..., M], and the `seats` [..., M] that offering each would use up.

    The seats are also the rate at which a gain falls as its item's cost rises.
    """

    gains: np.ndarray
    seats: np.ndarray | float


def gains_of(scores: np.ndarray, costs: np.ndarray, floors: np.ndarray, reserves: np.ndarray) -> Gains:
    """Return the gains for these `scores` [..., M, W], if a seat is worth its cost [M] to later requests.

    Under welfare, that is the worth minus the cost and the reserve. Under revenue, it is what the pair would take in
    above the cost, at its own best price that is at least the floor.
    """
    worths = scores[..., 0]
    if scores.shape[-1] == 1:
        return Gains(worths - (reserves + costs), 1.0)
    best_prices = costs + scores[..., 1] * (1 + wrightomega((worths - costs) / scores[..., 1] - 1))
    prices = np.maximum(best_prices, floors)
    chances = chances_of(scores, prices)
    return Gains(chances * (prices - costs), chances)


def chances_of(scores: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the model's chance [..., M] that each pair is accepted at these prices. Under welfare it is 1."""
    if scores.shape[-1] == 1:
        return np.ones(scores.shape[:-1])
    return expit((scores[..., 0] - prices) / scores[..., 1])
