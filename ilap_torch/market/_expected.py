"""Where users' choices are a little random, the prices are those of the entropic dual at a given temperature."""

from math import inf

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device
from ilap_torch.core.shards import Shards
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._allocation import Allocation
from ilap_torch.market._arrays import namespace, to_host
from ilap_torch.market.estimate import Candidates, Effort, EntropicDual
from ilap_torch.market.problem import Market
from ilap_torch.market.problem._matrices import masked
from ilap_torch.matrices import LazyMatrix, is_small

# The search starts from the equilibrium prices, so a few steps do. A fixed number needs no look at the device.
_ITERATIONS = 24
# Sinkhorn's steps converge sooner if they are lengthened, by a factor that must stay below 2.
_OVERRELAXATION = 1.5
# Keeps float32 products clear of overflow, and of denormals, which are very slow.
_LOG_LIMIT = 25.0
# Lists are lengthened until each item is listed so many times.
_LISTINGS = 120
# A large market is judged by a sample of this many users for each item.
_CROWD = 12
_LEAST_SAMPLE = 4096
# An item that the sample holds fewer seats of moves with the others.
_LEAST_SEATS = 3


@profiled("expected prices")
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
    active = np.flatnonzero(market.demands)
    temperature = max(temperature, 1e-6)
    if not start[stocked].any():
        return start
    unsold = market.shards.sum(np.bincount(allocation.items, minlength=len(start))) < market.capacities
    supply = market.seats * 1.0
    demands = market.demands[active].clip(max=len(start))
    if is_small((market.active, len(start))):
        block = next(masked(values, market).blocks([to_device(active, values)]))
        terms = to_device(supply, values), to_device(start, values), temperature, market.shards
        most = market.shards.max(int(demands.max(initial=0)))
        if most > 1:
            moved = to_host(_sinkhorn_several(block, to_device(demands, values), most, *terms))
        else:
            moved = to_host(_sinkhorn(block, *terms))
    else:
        candidates = Candidates(values, market, generator, values.device)
        moved = _on_lists(candidates, allocation, supply, unsold, start, temperature)
    return market.shards.first(np.where(unsold, 0, np.where(stocked, moved, start)))


def _on_lists(
    candidates: Candidates,
    allocation: Allocation,
    supply: np.ndarray,
    unsold: np.ndarray,
    start: np.ndarray,
    temperature: float,
) -> np.ndarray:
    shards = candidates.shards
    size = min(candidates.total, max(_CROWD * len(start), _LEAST_SAMPLE))
    judged = supply > 0
    share = size / candidates.total
    if share < 1:
        # The seats that the sample got, so that its sampling error cancels.
        candidates = candidates.sample(size)
        got = np.bincount(allocation.items[np.isin(allocation.users, candidates.rows)], minlength=len(start))
        got = shards.sum(got)
        supply = np.where(unsold, np.maximum(got, supply * share), got)
        judged = got >= _LEAST_SEATS
    prices = candidates.rounded(start)
    bounds = candidates.rounded(np.stack([0 * supply, supply]))
    candidates.spare = max(candidates.spare, _LISTINGS * len(start) // size)
    tolerance = 0.01 * share * shards.sum(len(allocation.items))
    for _ in range(5):
        lists = candidates.sample(size)
        lists.list_all(prices, temperature)
        # Priority sampling: a pair that only noise lifted above the cutoff stands for those that it did not.
        surplus = lists.values - lists.place(prices)[lists.items]
        surplus = namespace(surplus).maximum(surplus, lists.cutoffs[lists.users])
        dual = EntropicDual(
            lists.users, lists.items, surplus, lists.demands, bounds, prices, 0, None, lists.has_several, lists.shards
        )
        dual.balance(temperature, Effort(6, _ITERATIONS, tolerance))
        prices = dual.prices
        moves = dual.moves[judged]
        if not moves.size or np.abs(moves - np.median(moves)).mean() < temperature:
            break
    moves = prices - start
    if judged.any():
        usual_move = np.median(moves[judged])
    else:
        usual_move = 0
    return np.maximum(start + np.where(judged, moves, usual_move), 0)


def _sinkhorn(block: Tensor, supply: Tensor, prices: Tensor, temperature: float, shards: Shards) -> Tensor:
    """Scale the rows and columns of the Gibbs kernel in turn. Returns the prices [M]."""
    closed = supply == 0
    kernel = torch.add((prices / -temperature).masked_fill_(closed, -inf), block, alpha=1 / temperature)
    best = kernel.amax(1).clamp_(min=0)
    kernel = kernel.sub_(best[:, None]).float().clamp_(min=-_LOG_LIMIT).exp_()
    # The odds of taking nothing, and the scale that stands for a price of zero.
    nothing = best.neg_().float().clamp_(min=-_LOG_LIMIT).exp_()
    ceiling = (prices / temperature).float().clamp_(max=_LOG_LIMIT).exp_()
    scales = torch.ones_like(ceiling)
    seats = supply.float()
    least = torch.full_like(ceiling, 1e-11)
    for _ in range(_ITERATIONS):
        load = shards.sum(torch.addmv(nothing, kernel, scales).reciprocal_() @ kernel).mul_(scales)
        scales = (seats / load).clamp_(0.1, 10).pow_(_OVERRELAXATION).mul_(scales).clamp_(least, ceiling)
    return prices.sub(scales.log_(), alpha=temperature).clamp_(min=0).masked_fill_(closed, 0)


def _sinkhorn_several(
    block: Tensor, demands: Tensor, most: int, supply: Tensor, prices: Tensor, temperature: float, shards: Shards
) -> Tensor:
    """Logistic shares keep a user from taking an item twice. Each side's levels take Newton steps in turn."""
    surplus = (block - prices.masked_fill(supply == 0, inf)) / temperature
    levels = surplus.topk(most).values.gather(1, demands[:, None] - 1).clamp_(min=0)
    odds = surplus.sub_(levels).clamp_(-_LOG_LIMIT, _LOG_LIMIT).exp_()
    # Each side's sum, its target, and how far its level may still fall.
    sides = [(1, demands[:, None], levels), (0, supply[None], prices[None] / temperature)]
    for _ in range(_ITERATIONS // 2):
        for axis, target, room in sides:
            shares = odds / (odds + 1)
            sums = shares.sum(axis, keepdim=True), shares.square_().sum(axis, keepdim=True)
            load, squares = shards.for_side(of_users=axis == 0).sums(*sums)
            slope = load - squares
            fall = (_OVERRELAXATION * (target - load) / (slope + 0.2)).clamp_(-2, 2).minimum(room)
            room -= fall
            odds.mul_(fall.exp_()).clamp_(min=1e-15)
    return sides[1][2][0] * temperature
