"""Estimate the prices from the entropic dual, closely enough that nearly every user's choice is plain."""

from math import inf

import numpy as np

from ilap_torch.core.seeding import spread_sample
from ilap_torch.core.stopwatch import profiled
from ilap_torch.market._arrays import Array, maxima, median, shared_median, to_host
from ilap_torch.market.estimate._balance import Effort
from ilap_torch.market.estimate._candidates import Candidates
from ilap_torch.market.estimate._entropic import EntropicDual
from ilap_torch.market.estimate._groups import Groups

# The first sample has at least this many users for each item, and each later one is so many times larger.
_FIRST_CROWD = 4
_LEAST_SAMPLE = 256
_GROWTH = 10
# Limits on each stage of the search. What it leaves undone, the check puts right.
_LISTINGS = 6
_STEPS = 30
# The temperature falls until this many pairs for each item are fractional, or until ties keep this share of them so.
_FRACTIONAL = 16
_STALLED = 0.7
# An auction among so few pairs is quicker than a finer estimate.
_FEW_PAIRS = 2**15
# A choice is plain when it wins by this many temperatures.
_MARGIN = 6.0
# After a sample of n users for each item, lists go this over the root of n as deep as the first sample's did.
_DEPTH = 2.0
# Values that come in levels need prices to within this part of a level.
_LEVEL_STEPS = 16
# A whole list is about this many times as deep as the gap between its first two items.
_GAPS = 3
# The median of so many users' gaps is within a hundredth of that of them all.
_MEDIAN_OF = 2**13


@profiled("estimate")
def estimate(candidates: Candidates, warm_start: np.ndarray | None) -> EntropicDual:
    """List and balance on growing samples of the users, then lower the temperature until few pairs are fractional."""
    sizes = [candidates.total]
    first = max(_FIRST_CROWD * candidates.width, _LEAST_SAMPLE, candidates.shards.max(candidates.rows_at_once))
    while sizes[0] >= 2 * first:
        sizes.insert(0, max(sizes[0] // _GROWTH, first))
    deviation = candidates.shards.max(candidates.scale[1])
    if warm_start is None:
        prices = candidates.rounded(np.zeros(candidates.width))
        noise = deviation / 2
    else:
        prices = candidates.rounded(warm_start)
        noise = 0.0
    start = prices
    depth = inf
    for size in sizes[:-1]:
        dual, noise, clearance = _settle(candidates.sample(size), prices, noise, depth)
        prices = dual.prices
        if size == sizes[0]:
            deepest = clearance
        if warm_start is not None and deepest < inf:
            prices = _shrunk(prices, start, dual.bounds[1], deepest / _GAPS)
        depth = deepest * _DEPTH * (candidates.width / size) ** 0.5
    dual = _settle(candidates, prices, noise, depth)[0]
    _cool(dual, candidates)
    return dual


def _cool(dual: EntropicDual, candidates: Candidates) -> None:
    """Lower the temperature and set the plain choices aside, until few pairs are fractional or no more become plain."""
    dual.narrow(_MARGIN)
    few = max(_FRACTIONAL * candidates.width, _FEW_PAIRS)
    finest = -candidates.shards.max(-candidates.resolution) / _LEVEL_STEPS / _MARGIN
    stalled = inf
    while True:
        fractional = candidates.shards.sum(len(dual.places))
        if not (few < fractional < stalled and dual.temperature > finest):
            return
        stalled = _STALLED * fractional
        tolerance = max(0.02 * candidates.width, candidates.shards.sum(len(dual.demands)) / 1500)
        # If it does not balance, its choices are not to be trusted.
        if dual.balance(dual.temperature / 3, Effort(3 * _MARGIN, 3 * _STEPS, tolerance)) > 6 * tolerance:
            return
        dual.narrow(_MARGIN)


def _shrunk(prices: np.ndarray, start: np.ndarray, seats: np.ndarray, gap: float) -> np.ndarray:
    """Return a sample's prices, moved back toward the warm `start` as far as chance explains (James and Stein).

    The error of a price is about the `gap` between a user's best two items, over the root of the sample's `seats`.
    None is moved by more than that, since a few may truly have changed far more than the rest (Efron and Morris, 1971).
    """
    moves = prices - start - median(prices - start)
    seats = seats.clip(max=2 * median(seats))
    errors = gap**2 / (seats + 0.1)
    signal = ((moves**2 - errors) @ seats / (seats.sum() + 1e-9)).clip(min=gap**2 / 100)
    back = (moves * errors / (errors + signal)).clip(-(errors**0.5), errors**0.5)
    return np.where(prices == 0, 0, prices - back)


def _settle(candidates: Candidates, prices: np.ndarray, noise: float, most: float) -> tuple[EntropicDual, float, float]:
    """List and balance in turn, until these users' lists hold at the prices that balance them.

    The lists' `noise` follows the prices' error: were it less, like users would all list the few items that happen to
    be too cheap. The first lists go at `most` so deep.

    Returns the dual, the noise to go on with, and how deep the lists went, or infinity if that was mostly noise.
    """
    market = candidates.market
    scales = np.array([*candidates.scale, candidates.least_noise, -candidates.resolution])
    top, deviation, least, resolution = np.abs(candidates.shards.max(scales)).tolist()
    capacities = market.seats
    share = candidates.total / market.active
    groups = Groups.of(market, share)
    bounds = candidates.rounded(np.stack([np.minimum(market.least, capacities), capacities]) * share)
    seats = min(capacities.sum(), market.wanted)
    # Large items are few, and must not hide the others' moves. Under fill nobody walks away.
    weights = bounds[1].clip(max=2 * median(bounds[1]) + 1)
    outside = -2 * top * market.fill
    # A large sample must not stop before its small items are right. What the whole market leaves unbalanced here is
    # far slower to mend at a lower temperature.
    if share < 1:
        tolerance = min(0.01 * share * seats, candidates.width)
    else:
        tolerance = 0.003 * seats
    for left in reversed(range(_LISTINGS)):
        noise = max(noise, least)
        candidates.list_all(prices, noise, outside, most)
        users = candidates.users
        items = candidates.items
        surplus = candidates.values - candidates.place(prices)[items]
        # How far prices may move before the lists are stale.
        clearance = _clearance(candidates, surplus)
        depth = max(clearance, 3 * noise)
        dual = EntropicDual(
            users,
            items,
            surplus,
            candidates.demands,
            bounds,
            prices,
            outside,
            groups,
            candidates.has_several,
            candidates.shards,
        )
        misplaced = dual.balance(depth / 10, Effort(40, _STEPS, tolerance))
        moved = abs(dual.moves - median(dual.moves)) @ weights / (weights.sum() + 1e-9)
        prices = dual.prices
        moved = candidates.shards.first(float(moved))
        if misplaced > 0.1 * max(share * seats, 1):
            # The lists do not extend to the prices that are needed.
            noise = min(max(4 * noise, depth / 2, deviation / 64 * (noise == least)), top - outside)
        elif moved < depth / 3 and (clearance > 8 * noise or depth < 10 * least):
            noise = max(moved, noise) / 16
            break
        elif max(moved, noise) < resolution / _LEVEL_STEPS:
            # Exact prices are differences of values, so a finer estimate would lead to the same ones.
            break
        else:
            noise = max(moved, noise) / 4
            if share < 1 and noise < deviation / (2 * candidates.total**0.5):
                # A sample can tell no more.
                break
        # By steps, since whole lists would take a large market ten times the memory.
        most = max(4 * most, 16 * noise)
        if left:
            # With a few pairs that are in use, new lists cannot be worse than the old.
            candidates.keep(6 * dual.shares > candidates.uniform(users + items))
    return dual, noise, clearance if clearance > 8 * noise else inf


def _clearance(candidates: Candidates, surplus: Array) -> float:
    """Return how far the typical user's best surplus lies above the cutoff, or above the worst of a full list."""
    best = maxima(candidates.users, candidates.size, surplus)
    some = candidates.place(spread_sample(candidates.size, _MEDIAN_OF))
    gaps = to_host((best - candidates.cutoffs)[some])
    is_whole = gaps == inf
    if is_whole.any():
        spreads = best + maxima(candidates.users, candidates.size, -surplus)
        gaps = np.where(is_whole, to_host(spreads[some]), gaps)
    return shared_median(gaps[gaps > -inf], candidates.shards)
