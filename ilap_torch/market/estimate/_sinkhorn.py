"""The entropic dual of a market that is one block of values, by Sinkhorn's iterations.

There, two matrix-vector products cost less than the bookkeeping of a Newton step on short lists.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_host
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market.problem import Market

_OVERRELAXATION = 1.5
# Keeps float32 products clear of overflow, and of denormals, which are very slow.
_LOG_LIMIT = 25.0
# Temperatures from cold, as shares of the spread of the values. A warm start needs only the last.
_TEMPERATURES = (0.5, 0.15, 0.05, 0.025)
_ITERATIONS = 10


@profiled("estimate")
def estimate_small(rows: np.ndarray, market: Market, warm_start: np.ndarray | None) -> np.ndarray:
    """Prices [M] for a small market's `rows` [n, M], on the host. A demand of several counts as one large one."""
    start = np.zeros(rows.shape[1]) if warm_start is None else warm_start.clip(0)
    numbers = rows, market.capacities * (len(rows) / market.wanted), start
    block, supply, prices = (torch.from_numpy(each.astype(rows.dtype, copy=False)) for each in numbers)
    spread = float(block[:: len(rows) // 16 + 1].clamp(min=0).std(correction=0)) or 1
    for share in _TEMPERATURES if warm_start is None else _TEMPERATURES[-1:]:
        prices = balance_block(block, supply, prices, share * spread, _ITERATIONS)
    return prices.nan_to_num_(0, 0, 0).double().numpy()


def balance_block(block: Tensor, supply: Tensor, prices: Tensor, temperature: float, iterations: int) -> Tensor:
    """Scale the rows and columns of the Gibbs kernel in turn. Returns the prices [M]."""
    closed = supply == 0
    kernel = torch.add((prices / -temperature).masked_fill_(closed, -inf), block, alpha=1 / temperature)
    best = kernel.amax(1).clamp_(min=0)
    kernel = kernel.sub_(best[:, None]).float().clamp_(min=-_LOG_LIMIT).exp_()
    # The odds of taking nothing, and the scale that stands for a price of zero.
    nothing = best.neg_().float().clamp_(min=-_LOG_LIMIT).exp_()
    ceiling = (prices / temperature).float().clamp_(max=_LOG_LIMIT).exp_()
    scales, seats, least = torch.ones_like(ceiling), supply.float(), torch.full_like(ceiling, 1e-11)
    for _ in range(iterations):
        load = (torch.addmv(nothing, kernel, scales).reciprocal_() @ kernel).mul_(scales)
        scales = (seats / load).clamp_(0.1, 10).pow_(_OVERRELAXATION).mul_(scales).clamp_(least, ceiling)
    return prices.sub(scales.log_(), alpha=temperature).clamp_(min=0).masked_fill_(closed, 0)


def balance_several(
    block: Tensor, demands: Tensor, supply: Tensor, prices: Tensor, temperature: float, iterations: int
) -> Tensor:
    """Logistic shares keep a user from taking an item twice. Each side's levels take Newton steps in turn."""
    surplus = (block - prices.masked_fill(supply == 0, inf)) / temperature
    levels = surplus.topk(int(to_host(demands.max()))).values.gather(1, demands[:, None] - 1).clamp_(min=0)
    odds = surplus.sub_(levels).clamp_(-_LOG_LIMIT, _LOG_LIMIT).exp_()
    # Each side's sum, its target, and how far its level may still fall.
    sides = [(1, demands[:, None], levels), (0, supply[None], prices[None] / temperature)]
    for _ in range(iterations):
        for axis, target, room in sides:
            shares = odds / (odds + 1)
            load = shares.sum(axis, keepdim=True)
            slope = load - shares.square_().sum(axis, keepdim=True)
            fall = (1.5 * (target - load) / (slope + 0.2)).clamp_(-2, 2).minimum(room)
            room -= fall
            odds.mul_(fall.exp_()).clamp_(min=1e-15)
    return sides[1][2][0] * temperature
