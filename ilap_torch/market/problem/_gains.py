"""A pair gains its value times its user's weight in the objective, plus the change cost if it was held before."""

from math import inf

import numpy as np

from ilap_torch.market._allocation import Allocation, pairs_in_block, places_among
from ilap_torch.market._arrays import Array, beside
from ilap_torch.market.problem._market import Market


def gains_are_values(market: Market) -> bool:
    return market.weights is None and not market.change_cost and market.floor == -inf


def gains_of_pairs(market: Market, pairs: Allocation, values: np.ndarray) -> np.ndarray:
    """Return what these pairs [K] gain, or minus infinity for those that are not eligible."""
    gains = _weighted(market, pairs.users, values.copy())
    if market.previous is not None:
        gains[places_among(market.previous, pairs) >= 0] += market.change_cost
    return gains


def gains_of_block(market: Market, users: np.ndarray, block: Array) -> Array:
    """Turn a block [n, M] of these users' values into their gains, in place."""
    _weighted(market, users[:, None], block)
    if market.previous is not None and market.change_cost:
        rows, places = pairs_in_block(market.previous, users)
        block[beside(block, rows), beside(block, market.previous.items[places])] += market.change_cost
    return block


def _weighted(market: Market, users: np.ndarray, values: Array) -> Array:
    if market.floor > -inf:
        values[values < market.floor] = -inf
    if market.weights is None:
        return values
    weights = market.weights[users]
    # A weight of 0 times minus infinity is no number.
    barred = None if weights.all() else values == -inf
    with np.errstate(over="raise"):
        values *= beside(values, weights)
    if barred is not None:
        values[barred] = -inf
    return values
