"""Prices and lists for a small market, by Sinkhorn's iterations on its one block of values.

There, two matrix-vector products cost less than the bookkeeping of a Newton step on short lists.
"""

from math import inf

import torch
from torch import Tensor

from ilap_torch.core.devices import to_host
from ilap_torch.market._lists import Lister, Lists

# Temperatures, as shares of the spread of the values.
_COLD_START = (0.5, 0.15, 0.05)
_FINAL = 0.025
_ITERATIONS = 10
_OVERRELAXATION = 1.5
# Keeps float32 products clear of overflow, and of denormals, which are very slow.
_LOG_LIMIT = 25.0
# Shares of misplaced demand: good enough to stop at, and bad enough to start again from cold.
_SETTLED = 0.05
_STALE = 0.1
_MOST_REPEATS = 4
# What is listed: items for each user, users for each item, and the noise, in temperatures, that parts their ties.
_SPARE = 6
_BIDDERS = 10
_HEAT = 0.1


def list_near_equilibrium(lister: Lister, block: Tensor, hint: Tensor | None) -> tuple[Tensor, Lists]:
    """Prices [M] at which logit choices nearly meet the capacities, and lists at those prices."""
    top, spread = lister.scale()
    spread = max(spread, 1e-4 * top)
    prices = _settle(block, lister.capacities.to(block.dtype), hint, top, spread)
    return prices, lister.best(lister.everybody, prices, _SPARE, _HEAT * _FINAL * spread, bidders=_BIDDERS)


def _settle(block: Tensor, supply: Tensor, hint: Tensor | None, top: float, spread: float) -> Tensor:
    prices = hint
    if prices is None:
        prices = torch.zeros_like(supply)
        # Where values crowd together far above zero, prices have a long way to rise first.
        approach = [top * 2.0**-step for step in range(3, 20, 2) if top * 2.0**-step > spread]
        for temperature in (*approach, *(share * spread for share in _COLD_START)):
            prices, _ = balance_block(block, supply, prices, temperature)
    for _ in range(_MOST_REPEATS):
        prices, misplaced = balance_block(block, supply, prices, _FINAL * spread)
        if not misplaced > _SETTLED:
            break
    return _settle(block, supply, None, top, spread) if hint is not None and misplaced > _STALE else prices


def balance_block(
    block: Tensor, supply: Tensor, prices: Tensor, temperature: float, iterations: int = _ITERATIONS
) -> tuple[Tensor, float]:
    """Scale the rows and columns of the Gibbs kernel in turn. Returns the prices and the share of misplaced demand."""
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
    excess = load - seats
    excess.masked_fill_((scales >= ceiling) & (excess < 0), 0)
    misplaced = float(to_host(excess.abs_().sum() / seats.sum().clamp_(max=len(block))))
    return prices.sub(scales.log_(), alpha=temperature).clamp_(min=0).masked_fill_(closed, 0), misplaced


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
