"""This module holds Triton kernels for logit demand, for the steps that balance it, and for the pairs that it settles.

A program takes a tile of users, and goes through their pairs side by side. The items' sums are added up in fixed point,
so that the order of the programs cannot change them.
"""

from collections.abc import Callable
from math import exp
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.core.launching import Draws, by_user, launch, padded
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.core.tiles import next_pairs, tile_of_users
from ilap_torch.market.estimate._balance import LEAST_SLOPE, Effort, Tightened
from ilap_torch.market.estimate._demand import LOG_LIMIT, MOST_SCALE, Choices
from ilap_torch.market.estimate._entropic import Verdict

# Most searches end within so many steps. One that is over makes the rest return at once.
_STEPS_BETWEEN_LOOKS = 20
# A step on more items would take the registers that the response needs.
_MOST_ITEMS = 2**12
# One seat in fixed point. It leaves room for two billion users.
_SEAT = tl.constexpr(2.0**32)
_LOG_LIMIT = tl.constexpr(LOG_LIMIT)
_LEAST_SCALE = tl.constexpr(exp(-LOG_LIMIT))
_MOST_SCALE = tl.constexpr(MOST_SCALE)
_LEAST_SLOPE = tl.constexpr(LEAST_SLOPE)


def response(choices: Choices, moves: Tensor) -> tuple[Tensor, Tensor]:
    grid, shape = by_user(len(choices.demands))
    totals = moves.new_zeros(len(moves), 2, dtype=torch.int64)
    launch(_response_kernel, grid, *_arguments(choices), moves.contiguous(), totals, **shape)
    loads, slopes = (totals / _SEAT.value).to(moves.dtype).T
    return loads, slopes


def balance(
    choices: Choices,
    bounds: np.ndarray,
    free: np.ndarray,
    effort: Effort,
    tightened: Tightened | None = None,
    shards: Shards = ALONE,
) -> tuple[np.ndarray, float]:
    """Take each step in one launch. Groups of items, and other processes, need the host at every step."""
    width = len(free)
    grid, shape = by_user(len(choices.demands))
    if tightened or shards.size > 1 or width > _MOST_ITEMS or not grid:
        return NotImplemented
    # After the bounds and the free moves come the last stride, the last excess, the moves and the two outcomes.
    state = to_device(np.concatenate([*bounds, free, np.zeros(3 * width + 2)]), choices)
    # After the items' sums comes the count of the programs that are done.
    totals = state.new_zeros(2 * width + 1, dtype=torch.int64)
    given = *_arguments(choices), state, totals, width, effort.steps, float(effort.radius), float(effort.tolerance)
    for step in range(1, effort.steps + 1):
        launch(_balance_kernel, grid, *given, step, item_lanes=padded(width), **shape)
        if step % _STEPS_BETWEEN_LOOKS == 0 or step == effort.steps:
            seen = to_host(state[5 * width :])
            if seen[width]:
                break
    return seen[:width], float(seen[width + 1])


def judged(choices: Choices, width: int, doubt: float) -> Verdict:
    size = len(choices.demands)
    grid, shape = by_user(size)
    taken, is_open = choices.users.new_empty(2, len(choices.users), dtype=torch.bool)
    left = torch.empty_like(choices.demands)
    present = torch.empty_like(left, dtype=torch.bool)
    tally = choices.users.new_zeros(width + 2)
    given = *choices.by_user, choices.items, choices.shares, choices.demands
    results = taken, is_open, left, present, tally
    launch(_judge_kernel, grid, *given, *results, size, width, doubt, **shape)
    seen = to_host(tally)
    return Verdict(taken, is_open, left, present, seen[:width], int(seen[width]), int(seen[width + 1]))


def _arguments(choices: Choices) -> tuple[Any, ...]:
    """Return the first arguments of `_response_kernel`."""
    pairs = *choices.by_user, choices.items, choices.surplus, choices.shares
    users = choices.demands, choices.levels, choices.scales
    return *pairs, *users, len(choices.demands), float(choices.outside), float(choices.temperature)


@triton.jit
def _clip(numbers: tl.tensor, least: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(numbers, least), most)


@triton.jit(do_not_specialize=["size"])
def _response_kernel(
    order: tl.tensor,
    starts: tl.tensor,
    items: tl.tensor,
    surplus: tl.tensor,
    shares: tl.tensor,
    demands: tl.tensor,
    levels: tl.tensor,
    scales: tl.tensor,
    size: tl.tensor,
    outside: tl.tensor,
    temperature: tl.tensor,
    moves: tl.tensor,
    totals: tl.tensor,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Add each item's load and slope to the `totals` [M, 2]."""
    users, is_user, first, count = tile_of_users(starts, size, tile)
    demand = tl.load(demands + users, is_user, 1)
    level = tl.load(levels + users, is_user, 0)
    scale = tl.load(scales + users, is_user, 1)
    several = demand > 1

    taken = tl.zeros([tile, 1], tl.float32)
    slope = tl.zeros([tile, 1], tl.float32)
    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        item, odds = _odds(items, surplus, moves, place, is_pair, level, temperature)
        share = tl.where(several, odds / (odds + scale), odds)
        taken += tl.sum(share, 1, keep_dims=True)
        slope += tl.sum(tl.where(several, share * (1 - share), 0), 1, keep_dims=True)
        turn += lanes

    nothing = tl.exp(_clip((outside - level) / temperature, -_LOG_LIMIT, _LOG_LIMIT))
    stepped = tl.maximum(scale * tl.exp(_clip((taken - demand) / (slope + 1e-6), -2.0, 2.0)), nothing)
    scale = _clip(tl.where(several, stepped, taken + nothing), _LEAST_SCALE, _MOST_SCALE)
    # Several threads hold each user's scale, and all must have read it before any writes.
    tl.debug_barrier()
    tl.store(scales + users, scale, is_user)

    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        item, odds = _odds(items, surplus, moves, place, is_pair, level, temperature)
        share = odds / tl.where(several, odds + scale, scale)
        tl.store(shares + place, share, is_pair)
        load = (share * _SEAT).to(tl.int64)
        change = (share * (1 - share) * tl.where(several, 0.5, 1.0) * _SEAT).to(tl.int64)
        tl.atomic_add(totals + 2 * item, load, is_pair & (load > 0), sem="relaxed")
        tl.atomic_add(totals + 2 * item + 1, change, is_pair & (change > 0), sem="relaxed")
        turn += lanes


@triton.jit
def _odds(
    items: tl.tensor,
    surplus: tl.tensor,
    moves: tl.tensor,
    place: tl.tensor,
    is_pair: tl.tensor,
    level: tl.tensor,
    temperature: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Return the items and the odds of the pairs in these places. Where there is no pair, the odds are 0."""
    item = tl.load(items + place, is_pair, 0)
    margin = (tl.load(surplus + place, is_pair, 0) - level) / temperature
    odds = tl.exp(_clip(margin, -_LOG_LIMIT, _LOG_LIMIT)) * tl.exp(-tl.load(moves + item))
    return item, tl.where(is_pair, odds, 0)


@triton.jit(do_not_specialize=["size", "width", "steps", "step"])
def _balance_kernel(
    order: tl.tensor,
    starts: tl.tensor,
    items: tl.tensor,
    surplus: tl.tensor,
    shares: tl.tensor,
    demands: tl.tensor,
    levels: tl.tensor,
    scales: tl.tensor,
    size: tl.tensor,
    outside: tl.tensor,
    temperature: tl.tensor,
    state: tl.tensor,
    totals: tl.tensor,
    width: tl.tensor,
    steps: tl.tensor,
    radius: tl.tensor,
    tolerance: tl.tensor,
    step: tl.tensor,
    item_lanes: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Unless the search is over, all programs respond, and the last one to finish moves the prices."""
    if tl.load(state + 6 * width) == 0:
        moves = state + 5 * width
        _response_kernel(
            order,
            starts,
            items,
            surplus,
            shares,
            demands,
            levels,
            scales,
            size,
            outside,
            temperature,
            moves,
            totals,
            tile,
            lanes,
        )
        # The barrier and the count's release put every program's sums before the last program's reading of them.
        tl.debug_barrier()
        if tl.atomic_add(totals + 2 * width, 1, sem="acq_rel") == tl.num_programs(0) - 1:
            _step(state, totals, width, step, steps, radius, tolerance, item_lanes)


@triton.jit
def _step(
    state: tl.tensor,
    totals: tl.tensor,
    width: tl.tensor,
    step: tl.tensor,
    steps: tl.tensor,
    radius: tl.tensor,
    tolerance: tl.tensor,
    lanes: tl.constexpr,
) -> None:
    """Take one step of `balance`, or end the search. It clears the `totals` for the next."""
    items = tl.arange(0, lanes)
    is_item = items < width
    loads = tl.load(totals + 2 * items, is_item, 0, volatile=True).to(tl.float32) / _SEAT
    slopes = tl.load(totals + 2 * items + 1, is_item, 0, volatile=True).to(tl.float32) / _SEAT
    minimums = tl.load(state + items, is_item, 0)
    capacities = tl.load(state + width + items, is_item, 0)
    free = tl.load(state + 2 * width + items, is_item, 0)
    stride = tl.load(state + 3 * width + items, is_item, 0)
    before = tl.load(state + 4 * width + items, is_item, 0)
    moves = tl.load(state + 5 * width + items, is_item, 0)
    # Several threads may hold one item, and all must have read it before any writes.
    tl.debug_barrier()

    sold = _clip(loads, minimums, capacities)
    excess = loads - tl.where(moves > free, capacities, tl.where(moves < free, minimums, sold))
    sizes = tl.abs(excess)
    misplaced = tl.sum(sizes, 0)
    ends = (step == steps) | ((step % 2 == 0) & (misplaced <= tolerance))

    weights = 1 / (slopes + sizes / 2 + _LEAST_SLOPE)
    change = before - excess
    length = _clip(tl.sum(stride * change, 0) / (tl.sum(change * weights * change, 0) + 1e-20), 0.5, 100.0)
    length = tl.where(step > 1, length, 1.0)
    moved = _clip(moves + _clip(length * weights * excess, -3.0, 3.0), -radius, radius)
    moved = tl.where((moves - free) * (moved - free) < 0, free, moved)

    tl.store(state + 3 * width + items, moved - moves, is_item)
    tl.store(state + 4 * width + items, excess, is_item)
    tl.store(state + 5 * width + items, tl.where(ends, moves, moved), is_item)
    tl.store(state + 6 * width, tl.where(ends, 1.0, 0.0))
    tl.store(state + 6 * width + 1, misplaced)
    tl.store(totals + 2 * items, 0, is_item)
    tl.store(totals + 2 * items + 1, 0, is_item)
    tl.store(totals + 2 * width, 0)


@triton.jit(do_not_specialize=["size", "width"])
def _judge_kernel(
    order: tl.tensor,
    starts: tl.tensor,
    items: tl.tensor,
    shares: tl.tensor,
    demands: tl.tensor,
    taken: tl.tensor,
    still_open: tl.tensor,
    lefts: tl.tensor,
    present: tl.tensor,
    tally: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    doubt: tl.tensor,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Write a `Verdict`. The `tally` gets each item's pairs taken, and then the open pairs and their users."""
    users, is_user, first, count = tile_of_users(starts, size, tile)
    demand = tl.load(demands + users, is_user, 0)

    owned = tl.zeros([tile, 1], tl.float32)
    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        owned += tl.sum(tl.where(tl.load(shares + place, is_pair, 0) > 1 - doubt, 1.0, 0.0), 1, keep_dims=True)
        turn += lanes
    fits = owned <= demand
    left = demand - tl.where(fits, owned, 0)

    opened = tl.zeros([tile, 1], tl.int64)
    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        share = tl.load(shares + place, is_pair, 0)
        is_taken = (share > 1 - doubt) & fits
        is_open = (share > doubt) & (~is_taken) & (left > 0)
        tl.store(taken + place, is_taken, is_pair)
        tl.store(still_open + place, is_open, is_pair)
        tl.atomic_add(tally + tl.load(items + place, is_taken, 0), 1, is_taken, sem="relaxed")
        opened += tl.sum(is_open.to(tl.int64), 1, keep_dims=True)
        turn += lanes

    tl.store(lefts + users, left, is_user)
    tl.store(present + users, opened > 0, is_user)
    tl.atomic_add(tally + width, tl.sum(opened), sem="relaxed")
    tl.atomic_add(tally + width + 1, tl.sum((opened > 0).to(tl.int64)), sem="relaxed")


def _random_choices(draws: Draws) -> Choices:
    """Draw about five pairs for each user, in no order, with demands of one and two."""
    keys = draws.generator.permutation(draws.keys(5))
    users, items = map(draws.placed, np.divmod(keys, draws.items))
    demands = 1 + draws.whole(2, draws.users).float()
    return Choices(users, items, draws.uniform(len(keys)), demands, draws.uniform(draws.users), 0.1, 0.2)


def try_response(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    choices = _random_choices(draws)
    return [*function(choices, draws.uniform(draws.items)), choices.shares, choices.scales]


def try_balance(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    """Some items have minimums and some prices are zero. Few steps are taken, since each magnifies rounding."""
    choices = _random_choices(draws)
    seats = draws.generator.random(draws.items, np.float32) * 3 * draws.users / draws.items
    bounds = np.stack([seats * (np.arange(draws.items) % 3 == 0) / 2, seats]).astype(np.float32)
    free = -draws.generator.integers(3, size=draws.items).astype(np.float32)
    moves, misplaced = function(choices, bounds, free, Effort(2, 4, 0))
    return [torch.from_numpy(np.append(moves, misplaced))]


def try_judged(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    choices = _random_choices(draws)
    choices.shares = draws.uniform(len(choices.users))
    verdict = function(choices, draws.items, 0.25)
    return [*verdict[:4], torch.from_numpy(np.append(verdict.sold, verdict[5:]))]
