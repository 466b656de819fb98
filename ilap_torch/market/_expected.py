"""Prices for users whose choices are a little random."""

import numpy as np
import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._lists import Lister
from ilap_torch.market._market import Allocation, Market
from ilap_torch.market._sinkhorn import balance_block, balance_several
from ilap_torch.market._smoothing import SmoothMarket
from ilap_torch.matrices import Matrix

# Of Sinkhorn, where the market is one block.
_ITERATIONS = 24
# Lists are this long at least, and longer if it takes that for each item to be listed so many times.
_SPARE = 10
_LISTINGS = 240
# A large market is judged by a sample of this many users for each item.
_CROWD = 12
_LEAST_SAMPLE = 4096
# An item that the sample holds fewer seats of moves with the others.
_LEAST_SEATS = 3
_REACH = 12
_MOST_LISTINGS = 5
_STEPS = 6
_TOLERANCE = 0.01


def expected_prices(
    values: Matrix,
    market: Market,
    generator: np.random.Generator,
    allocation: Allocation,
    start: np.ndarray,
    blur: float,
) -> np.ndarray:
    """Move the prices `start` [M] toward those at which logit choices of scale `blur` match the capacities.

    Items that `allocation` leaves in stock stay free, and items with no capacity keep their price.
    """
    stocked = market.capacities > 0
    if not start[stocked].any():
        return start
    lister, blur = Lister(values, market, generator), max(blur, 1e-6)
    unsold = np.bincount(allocation.items, minlength=len(start)) < market.capacities
    if lister.block is not None:
        supply, prices = lister.capacities.to(values.dtype), to_device(start, values)
        if lister.most_wanted == 1:
            prices, _ = balance_block(lister.block, supply, prices, blur, _ITERATIONS)
        else:
            prices = balance_several(lister.block, lister.demands, supply, prices, blur, _ITERATIONS // 2)
        moved = to_host(prices)
    else:
        moved = _on_lists(lister, allocation, unsold, start, blur)
    return np.where(unsold, 0, np.where(stocked, moved, start))


def _on_lists(lister: Lister, allocation: Allocation, unsold: np.ndarray, start: np.ndarray, blur: float) -> np.ndarray:
    size = min(lister.size, max(_CROWD * lister.items, _LEAST_SAMPLE))
    supply, judged = lister.market.capacities.astype(np.float64), lister.market.capacities > 0
    if size < lister.size:
        # The seats that the sample got, so that its luck cancels.
        sampled = np.isin(allocation.users, to_host(lister.order[:size]))
        got = np.bincount(allocation.items[sampled], minlength=len(start))
        supply, judged = np.where(unsold, np.maximum(got, supply * size / lister.size), got), got >= _LEAST_SEATS

    prices, seats = to_device(start, lister.values), to_device(supply, lister.values)
    # Larger demands have logistic shares, which are twice as sharp.
    temperature, tolerance = blur * min(lister.most_wanted, 2), _TOLERANCE * len(allocation.items) * size / lister.size
    spare = max(_SPARE, _LISTINGS * lister.items // size)
    for _ in range(_MOST_LISTINGS):
        users, items, values, cutoffs = lister.best(lister.everybody[:size], prices, spare, blur)
        # Priority sampling: a pair that only noise lifted above the cutoff stands for those that it did not.
        surplus = torch.maximum(values - prices.index_select(0, items), cutoffs.index_select(0, users))
        smooth = SmoothMarket(users, items, surplus, lister.demands, seats, prices)
        # One item that is too cheap tempts everybody.
        smooth.blind_cut = 2 * blur / temperature
        smooth.level()
        smooth.balance(temperature, _REACH * temperature, _STEPS, tolerance)
        prices, moves = smooth.prices, to_host(smooth.last_move)[judged]
        if not moves.size or np.abs(moves - np.median(moves)).mean() < blur:
            break
    moves = to_host(prices) - start
    return np.maximum(start + np.where(judged, moves, np.median(moves[judged]) if judged.any() else 0), 0)
