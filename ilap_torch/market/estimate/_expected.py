"""Prices for users whose choices are a little random."""

import numpy as np
import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market.estimate._candidates import Retriever
from ilap_torch.market.estimate._newton import EntropicDual
from ilap_torch.market.estimate._sinkhorn import balance_block, balance_several
from ilap_torch.market.problem import Allocation, Market
from ilap_torch.matrices import LazyMatrix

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
_TRUST_REGION = 12
_MOST_LISTINGS = 5
_STEPS = 6
_TOLERANCE = 0.01


def expected_prices(
    values: LazyMatrix,
    market: Market,
    generator: np.random.Generator,
    allocation: Allocation,
    start: np.ndarray,
    temperature: float,
) -> np.ndarray:
    """Move the prices `start` [M] toward those at which logit choices of scale `temperature` match the capacities.

    Items that `allocation` leaves in stock stay free, and items with no capacity keep their price.
    """
    stocked = market.capacities > 0
    if not start[stocked].any():
        return start
    retriever, temperature = Retriever(values, market, generator), max(temperature, 1e-6)
    unsold = np.bincount(allocation.items, minlength=len(start)) < market.capacities
    if retriever.block is not None:
        supply, prices = retriever.capacities.to(values.dtype), to_device(start, values)
        if retriever.most_wanted == 1:
            prices = balance_block(retriever.block, supply, prices, temperature, _ITERATIONS)
        else:
            prices = balance_several(retriever.block, retriever.demands, supply, prices, temperature, _ITERATIONS // 2)
        moved = to_host(prices)
    else:
        moved = _on_lists(retriever, allocation, unsold, start, temperature)
    return np.where(unsold, 0, np.where(stocked, moved, start))


def _on_lists(
    retriever: Retriever, allocation: Allocation, unsold: np.ndarray, start: np.ndarray, temperature: float
) -> np.ndarray:
    size = min(retriever.size, max(_CROWD * retriever.items, _LEAST_SAMPLE))
    supply, judged = retriever.market.capacities.astype(np.float64), retriever.market.capacities > 0
    if size < retriever.size:
        # The seats that the sample got, so that its sampling error cancels.
        sampled = np.isin(allocation.users, to_host(retriever.order[:size]))
        got = np.bincount(allocation.items[sampled], minlength=len(start))
        supply, judged = np.where(unsold, np.maximum(got, supply * size / retriever.size), got), got >= _LEAST_SEATS

    prices, seats = to_device(start, retriever.values), to_device(supply, retriever.values)
    # Larger demands have logistic shares, which are twice as sharp.
    scale = temperature * min(retriever.most_wanted, 2)
    tolerance = _TOLERANCE * len(allocation.items) * size / retriever.size
    spare = max(_SPARE, _LISTINGS * retriever.items // size)
    for _ in range(_MOST_LISTINGS):
        users, items, values, cutoffs = retriever.best(retriever.everybody[:size], prices, spare, temperature)
        # Priority sampling: a pair that only noise lifted above the cutoff stands for those that it did not.
        surplus = torch.maximum(values - prices.index_select(0, items), cutoffs.index_select(0, users))
        smooth = EntropicDual(users, items, surplus, retriever.demands, seats, prices)
        # One item that is too cheap tempts everybody.
        smooth.unlisted_cut = 2 * temperature / scale
        smooth.level()
        smooth.balance(scale, _TRUST_REGION * scale, _STEPS, tolerance)
        prices, moves = smooth.prices, to_host(smooth.last_move)[judged]
        if not moves.size or np.abs(moves - np.median(moves)).mean() < temperature:
            break
    moves = to_host(prices) - start
    return np.maximum(start + np.where(judged, moves, np.median(moves[judged]) if judged.any() else 0), 0)
