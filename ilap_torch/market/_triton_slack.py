"""This module holds the Triton kernel for the check of the optimality conditions.

A program takes a tile of users, with their pairs.
"""

from collections.abc import Callable
from functools import cache
from math import inf
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.launching import Draws, by_user, launch
from ilap_torch.core.tiles import next_pairs, tile_of_users
from ilap_torch.market._arrays import ByUser
from ilap_torch.market._slack import Holdings, Rounding, Slack

_INF = tl.constexpr(inf)


def slack(prices: Tensor, pairs: Holdings, joining: float, leaving: float | None, error: Rounding) -> Slack:
    size = len(pairs.demands)
    grid, shape = by_user(size)
    result = Slack(torch.empty_like(pairs.values), prices.new_empty(size))
    tensors = *pairs.by_user(), pairs.items, pairs.values, pairs.held, pairs.demands, *prices, *result
    leaving_bound = -inf if leaving is None else leaving
    numbers = map(float, (joining, leaving_bound, *error))
    launch(_slack_kernel, grid, *tensors, size, *numbers, **shape)
    return result


@triton.jit
def _less_error(numbers: tl.tensor, ordinary: tl.tensor, epsilon: tl.tensor) -> tl.tensor:
    """Subtract what `Rounding` gives."""
    sizes = tl.abs(numbers)
    return numbers - tl.where(sizes > ordinary, sizes, -sizes) * (4 * epsilon)


@triton.jit(do_not_specialize=["size"])
def _slack_kernel(
    order: tl.tensor,
    starts: tl.tensor,
    items: tl.tensor,
    values: tl.tensor,
    held: tl.tensor,
    demands: tl.tensor,
    asked: tl.tensor,
    paid: tl.tensor,
    slacks: tl.tensor,
    user_duals: tl.tensor,
    size: tl.tensor,
    joining: tl.tensor,
    leaving: tl.tensor,
    ordinary: tl.tensor,
    epsilon: tl.tensor,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    users, is_user, first, count = tile_of_users(starts, size, tile)
    least = tl.full([tile, 1], _INF, tl.float32)
    rival = tl.zeros([tile, 1], tl.float32) + leaving
    owned = tl.zeros([tile, 1], tl.int32)
    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        is_held, surplus = _surplus(items, values, held, asked, paid, place, is_pair)
        least = tl.minimum(least, tl.min(tl.where(is_held, surplus, _INF), 1, keep_dims=True))
        rival = tl.maximum(rival, tl.max(tl.where(is_pair & (~is_held), surplus, -_INF), 1, keep_dims=True))
        owned += tl.sum(is_held.to(tl.int32), 1, keep_dims=True)
        turn += lanes

    has_room = owned < tl.load(demands + users, is_user, 0)
    dual = _less_error(tl.where(has_room, tl.minimum(least, joining), least), ordinary, epsilon)
    tl.store(user_duals + users, dual, is_user)

    turn = 0
    while turn < tl.max(count):
        place, is_pair = next_pairs(order, first, count, turn, lanes)
        is_held, surplus = _surplus(items, values, held, asked, paid, place, is_pair)
        margin = tl.where(is_held, _less_error(surplus, ordinary, epsilon) - rival, dual - surplus)
        tl.store(slacks + place, margin, is_pair)
        turn += lanes


@triton.jit
def _surplus(
    items: tl.tensor,
    values: tl.tensor,
    held: tl.tensor,
    asked: tl.tensor,
    paid: tl.tensor,
    place: tl.tensor,
    is_pair: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Say whether the pairs in these places are held, and give their surplus at the price for that side."""
    item = tl.load(items + place, is_pair, 0)
    is_held = tl.load(held + place, is_pair, 0) != 0
    price = tl.where(is_held, tl.load(paid + item), tl.load(asked + item))
    return is_held, tl.load(values + place, is_pair, 0) - price


def try_slack(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    """The rounding is taken to be coarse, so that a mistake in its sign would show."""
    keys = draws.generator.permutation(draws.keys(5))
    users, items = map(draws.placed, np.divmod(keys, draws.items))
    values = draws.whole(64, len(keys)) / 64
    held = draws.uniform(len(keys)) < 0.3
    demands = 1 + draws.whole(3, draws.users)
    pairs = Holdings(users, items, values, held, demands, cache(lambda: ByUser.of(users, draws.users)))
    return list(function(draws.whole(64, 2, draws.items) / 64, pairs, 0.125, -0.25, Rounding(0.5, 0.01)))
