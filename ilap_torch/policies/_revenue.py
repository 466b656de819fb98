"""This module finds the offers, and one posted price for each item, with the greatest expected takings.

Two steps alternate: the LP on each price times the chance of a sale, and each item's best price for those who are
offered it. See Erginbas, Courtade, Ramchandran and Phade, "Online pricing for multi-user multi-item markets", 2023.
"""

from functools import partial

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import softplus

from ilap_torch.core.devices import to_device
from ilap_torch.core.shards import Shards
from ilap_torch.learning import Belief, History
from ilap_torch.learning.bayes import sigmoid_scale
from ilap_torch.market import Allocation, Cleared, Solver, worth
from ilap_torch.matrices import Batch, LazyMatrix

# So many LPs are solved at given prices. They add about a hundredth to the takings.
_ALTERNATIONS = 2
# An item's price is the best of so many, and then of as many around that one.
_PRICES = 24
# No best price is more than so many of the sigmoid's scales above its buyers' greatest worth, or above zero.
_MOST_SCALES = 2
# The optimism starts at so many times more than its own size, and half of that is gone after so many offers a user.
_FIRST_EXTRA = 4
_PATIENCE = 30


def for_revenue(
    belief: Belief, history: History, noise: Tensor, solver: Solver, optimism: float, floor: float
) -> list[Cleared]:
    """Return each instance's offers and prices.

    Args:
        belief: about what each pair is worth to its user.
        history: the offers so far.
        noise: the variance of what a user adds to that in deciding [B, 1, 1].
        solver: solves the LPs.
        optimism: worths are taken to be so many deviations above their means, in the long run.
        floor: no price is lower, and nobody is offered what is worth less.
    """
    deviation = Batch.of(belief.deviation)
    worths = Batch.of(belief.mean) + deviation * (optimism * _eagerness(history))
    scales = deviation.map(lambda block, noise: sigmoid_scale(noise, block.square_()), noise.expand(deviation.shape))
    # If each pair could have a price of its own, the users would sort themselves much as they should.
    outcomes = solver.clear(worths.map(partial(_best_takings, floor), scales), "any")
    for step in range(_ALTERNATIONS + 1):
        prices = [
            _best_prices(worths[place], scales[place], outcome.allocation, floor, history.shards)
            for place, outcome in enumerate(outcomes)
        ]
        if step < _ALTERNATIONS:
            posted = to_device(np.stack(prices)[:, None], noise).expand(worths.shape)
            outcomes = solver.clear(worths.map(partial(_takings, floor), scales, posted), "any")
    return [each._replace(prices=own, supported=False) for each, own in zip(outcomes, prices, strict=True)]


def _eagerness(history: History) -> Tensor:
    """Return the factor [B, 1, 1] on the optimism, which falls toward 1 as users have had more offers."""
    pairs = history.pairs
    users = pairs.shards.sum((pairs.row_lengths() > 0).sum(1, keepdim=True))
    each = pairs.totals(history.pair_counts) / users.clamp(min=1)
    return 1 + _FIRST_EXTRA * _PATIENCE / (_PATIENCE + each)


def _takings(floor: float, worths: Tensor, scales: Tensor, prices: Tensor) -> Tensor:
    return torch.where(worths > floor, prices * ((worths - prices) / scales).sigmoid_(), 0)


def _best_takings(floor: float, worths: Tensor, scales: Tensor) -> Tensor:
    """At a pair's own best price they are its scale times Lambert's W of exp(worth / scale - 1), here to within 2%."""
    rough = softplus(worths / scales - 1)
    return torch.where(worths > floor, scales * rough * (1 - rough.log1p() / (2 + rough)), 0)


def _best_prices(
    worths: LazyMatrix, scales: LazyMatrix, allocation: Allocation, floor: float, shards: Shards
) -> np.ndarray:
    """Return the prices [M] at which these offers take the most. An item with none gets the median of the others."""
    items = allocation.items
    width = worths.shape[1]
    values = worth(worths, allocation).astype(np.float64)
    spreads = worth(scales, allocation).astype(np.float64)
    high = np.full(width, -np.inf)
    np.maximum.at(high, items, np.maximum(values, 0) + _MOST_SCALES * spreads)
    high = shards.max(high)
    is_offered = high > -np.inf
    low = np.full(width, floor)
    high = np.maximum(high, floor)
    for _ in range(2):
        grid = np.linspace(low, high, _PRICES)
        takings = [np.bincount(items, expit((values - row[items]) / spreads), width) * row for row in grid]
        prices = shards.first(grid[shards.sum(np.stack(takings)).argmax(0), np.arange(width)])
        gap = grid[1] - grid[0]
        low = np.maximum(prices - gap, floor)
        high = prices + gap
    if is_offered.any():
        usual_price = np.median(prices[is_offered])
    else:
        usual_price = floor
    return np.where(is_offered, prices, usual_price)
