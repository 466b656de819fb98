"""These Triton kernels for `shortlist` find each user's best few items in a block, and each item's best bidders."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.launching import WIDEST, Draws, launch, padded, programs, rows_in_tile, warps_for

# Each place in a list takes a pass over the row, so a longer one is left to torch's radix selection.
_LONGEST = 64
# A program looks for bidders in so many rows at a time. That leaves it eight items, which are one sector of memory.
_ROWS = 512
_INF = tl.constexpr(inf)


def shortlist(
    block: Tensor,
    users: Tensor,
    terms: tuple[Tensor, ...],
    sizes: tuple[int, int, float, float],
    bidding: tuple[Tensor, ...],
) -> list[Tensor]:
    length, demand, outside, depth = sizes
    count, width = block.shape
    if width > WIDEST or length > _LONGEST:
        return NotImplemented
    block = block.contiguous()
    users = users.contiguous()
    lists = [each.new_empty(count * length) for each in (users, users, block)]
    cutoffs = block.new_empty(count)
    lacking = torch.empty_like(block) if demand else block

    lanes = padded(width)
    rows = rows_in_tile(lanes)
    tensors = block, users, *(each.contiguous() for each in terms), *lists, cutoffs, lacking
    numbers = count, width, length, demand, float(outside), float(depth)
    launch(_list_kernel, programs(count, rows), *tensors, *numbers, tile=rows, lanes=lanes, num_warps=warps_for(lanes))
    if demand:
        places = bidding[0].shape[1]
        items = rows_in_tile(max(_ROWS, padded(places)))
        shape = {"tile": _ROWS, "lanes": items, "room": padded(places)}
        launch(_bid_kernel, programs(width, items), lacking, block, users, *bidding, count, width, places, **shape)
    return [*lists, cutoffs]


def strike_out(block: Tensor, rows: Tensor, items: Tensor, first: int) -> None:
    tile = rows_in_tile(1)
    launch(_strike_kernel, programs(len(rows), tile), block, rows, items, len(rows), first, *block.shape, tile=tile)


@triton.jit(do_not_specialize=["size", "first", "count"])
def _strike_kernel(
    block: tl.tensor,
    rows: tl.tensor,
    items: tl.tensor,
    size: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    tile: tl.constexpr,
) -> None:
    pairs = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)
    row = tl.load(rows + pairs, pairs < size, -1) - first
    is_here = (row >= 0) & (row < count)
    tl.store(block + row * width + tl.load(items + pairs, is_here, 0), -_INF, is_here)


@triton.jit(do_not_specialize=["count", "length", "demand"])
def _list_kernel(
    block: tl.tensor,
    users: tl.tensor,
    floors: tl.tensor,
    prices: tl.tensor,
    noise: tl.tensor,
    scales: tl.tensor,
    listed_users: tl.tensor,
    listed_items: tl.tensor,
    listed_values: tl.tensor,
    cutoffs: tl.tensor,
    lacking: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    length: tl.tensor,
    demand: tl.tensor,
    outside: tl.tensor,
    depth: tl.tensor,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Hold whole rows in registers, and take their best keys one by one.

    With a demand, `lacking` [n, M] gets the bids of the pairs that are left out.
    """
    rows = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)
    items = tl.arange(0, lanes)
    is_row = rows < count
    is_item = items < width
    is_pair = is_row[:, None] & is_item[None, :]
    places = rows[:, None] * width + items[None, :]

    values = tl.load(block + places, is_pair, -_INF)
    keys = values - tl.load(prices + items, is_item, 0)[None, :]
    keys += tl.load(noise + rows[:, None] + items[None, :], is_pair, 0) * tl.load(scales + rows, is_row, 0)[:, None]
    is_sound = values < _INF
    keys = tl.where(is_sound & (values > tl.load(floors + items, is_item, _INF)[None, :]), keys, -_INF)
    has_fault = tl.max(tl.where(is_sound, 0, 1), 1) > 0

    # Until the last choice is reached, only the outside option can end a list.
    last = tl.zeros([tile], tl.float32) + tl.where(demand > 0, outside, -_INF)
    user = tl.load(users + rows, is_row, 0)
    turn = 0
    while turn < length:
        best, item = tl.max(keys, 1, return_indices=True)
        last = tl.where(turn == demand - 1, tl.maximum(best, last), last)
        is_listed = (best > -_INF) & (best >= last - depth)
        item = tl.where(is_listed, item, 0)
        tl.store(listed_users + rows * length + turn, user, is_row)
        tl.store(listed_items + rows * length + turn, item, is_row)
        tl.store(listed_values + rows * length + turn, tl.load(block + rows * width + item, is_listed, -_INF), is_row)
        keys = tl.where(is_listed[:, None] & (items[None, :] == item[:, None]), -_INF, keys)
        turn += 1

    tl.store(cutoffs + rows, tl.where(has_fault, _INF, tl.maximum(tl.max(keys, 1), last - depth)), is_row)
    if demand > 0:
        tl.store(lacking + places, keys - last[:, None], is_pair)


@triton.jit(do_not_specialize=["count", "places"])
def _bid_kernel(
    lacking: tl.tensor,
    block: tl.tensor,
    users: tl.tensor,
    bids: tl.tensor,
    bidders: tl.tensor,
    offered: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    places: tl.tensor,
    tile: tl.constexpr,
    lanes: tl.constexpr,
    room: tl.constexpr,
) -> None:
    """Go down a few items' columns. While a tile has a bid above an item's weakest, that takes the weakest's slot."""
    items = tl.program_id(0) * lanes + tl.arange(0, lanes)
    slots = tl.arange(0, room)
    rows = tl.arange(0, tile)
    is_item = items < width
    is_slot = is_item[:, None] & (slots < places)[None, :]
    in_table = items[:, None] * places + slots[None, :]
    table = tl.load(bids + in_table, is_slot, _INF)
    # This is the row of each bid that is new in the table.
    sources = tl.full([lanes, room], -1, tl.int32)

    start = 0
    while start < count:
        is_pair = is_item[:, None] & (start + rows < count)[None, :]
        offers = tl.load(lacking + (start + rows).to(tl.int64)[None, :] * width + items[:, None], is_pair, -_INF)
        best, row = tl.max(offers, 1, return_indices=True)
        weakest, slot = tl.min(table, 1, return_indices=True)
        while tl.max(tl.where(best > weakest, 1, 0), 0) > 0:
            is_replaced = (best > weakest)[:, None] & (slots[None, :] == slot[:, None])
            table = tl.where(is_replaced, best[:, None], table)
            sources = tl.where(is_replaced, (start + row)[:, None], sources)
            offers = tl.where(rows[None, :] == row[:, None], -_INF, offers)
            best, row = tl.max(offers, 1, return_indices=True)
            weakest, slot = tl.min(table, 1, return_indices=True)
        start += tile

    # Several threads may hold one slot, and all must have read it before any writes.
    tl.debug_barrier()
    is_new = sources >= 0
    tl.store(bids + in_table, table, is_new)
    tl.store(bidders + in_table, tl.load(users + sources, is_new, 0), is_new)
    tl.store(offered + in_table, tl.load(block + sources.to(tl.int64) * width + items[:, None], is_new, 0), is_new)


def try_shortlist(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    """The numbers are multiples of a power of two, so their sums are exact.

    No two of a user's keys tie, since either of two such pairs could be listed, and the other would bid.
    """
    count = draws.users
    width = draws.items

    def levels(*shape: int) -> Tensor:
        return draws.whole(2**8, *shape) / 2**8

    block = levels(count, width).masked_fill_(draws.uniform(count, width) < 0.3, -inf)
    floors = draws.placed(draws.generator.choice([0.25, -inf, inf], width, p=[0.6, 0.3, 0.1]))
    prices = levels(width) + draws.placed(np.arange(width) / padded(width) / 2**8)
    noise = draws.whole(2**5, count + width) / 2**5
    scales = draws.whole(2, count) / 2**3
    users = draws.placed(np.arange(count))
    bids, offered = block.new_full((2, width, 10), -inf)
    length = min(11, width)
    bidding = bids, users.new_zeros(width, 10), offered
    terms = floors, prices, noise, scales
    owners, items, values, cutoffs = function(block, users, terms, (length, min(2, width), 0.5, 0.25), bidding)
    listed_items = items.where(values > -inf, -1)
    is_offered = offered == block.T.gather(1, bidding[1])
    return [owners, listed_items, values, cutoffs, bids.sort().values, is_offered | (bids == -inf)]


def try_strike_out(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    block = draws.uniform(draws.users, draws.items)
    rows, items = map(draws.placed, np.divmod(draws.keys(5), draws.items))
    function(block, rows + 7, items, 7)
    return [block]
