"""These Triton kernels make a block of rows in one pass: upper confidence bounds, deviations, and noise on them."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.launching import Draws, launch, programs, rows_in_tile
from ilap_torch.matrices._matrix import Product
from ilap_torch.matrices._packed import triangle
from ilap_torch.matrices._pairs import Pairs
from ilap_torch.matrices._sparse import Patched
from ilap_torch.matrices._ucb import Deviation, Ucb, UcbFormula, Variance

# The items in a tile. With 32 users, a thread then has 32 sums of each product.
_LANES = 128
# `tl.dot` takes no side shorter than this, and products are summed so many factors at a time.
_DEPTH = tl.constexpr(16)


def ucb_rows(bounds: Ucb, users: Tensor) -> Tensor:
    assert bounds.factored is not None
    return _rows(*bounds.factored, bounds.formula, users)


def deviation_rows(deviation: Deviation, users: Tensor) -> Tensor:
    nothing = Product(deviation.variance.users[:, :0], deviation.variance.items[:, :0])
    return _rows(nothing, deviation.shrinkage, deviation, UcbFormula(1.0), users)


def add_stretches(block: Tensor, noise: Tensor, starts: Tensor) -> Tensor:
    block = block.contiguous()
    tile = rows_in_tile(1)
    numbers = block.numel(), block.shape[1]
    launch(_stretch_kernel, programs(block.numel(), tile), block, noise, starts, *numbers, tile=tile)
    return block


def _rows(mean: Product, numbers: Tensor, deviation: Deviation, formula: UcbFormula, users: Tensor) -> Tensor:
    variance = deviation.variance
    pairs = deviation.pairs
    rank = variance.rows.shape[1]
    block = mean.left.new_empty(len(users), mean.shape[1])
    tables = mean.left, mean.right, *variance, triangle(rank, block.dtype, block.device).entries
    patches = pairs.keys, pairs.starts, numbers, deviation.shrinkage, deviation.residual
    bonus = block if formula.item_bonus is None else formula.item_bonus
    tensors = (each.contiguous() for each in (users, *tables, *patches, bonus))
    coefficients = map(float, (*formula[:6], formula.growth))
    constants = {
        "mean_rank": mean.left.shape[1],
        "variance_rank": variance.users.shape[1],
        "rank": rank,
        "is_sharp": bool(formula.sharpness),
        "has_bonus": formula.item_bonus is not None,
        "tile": rows_in_tile(_LANES, _DEPTH.value),
        "lanes": _LANES,
    }
    launch(
        _ucb_kernel, programs(len(users), constants["tile"]), block, *tensors, *block.shape, *coefficients, **constants
    )
    return block


@triton.jit(do_not_specialize=["count"])
def _ucb_kernel(
    block: tl.tensor,
    chunk: tl.tensor,
    mean_users: tl.tensor,
    mean_items: tl.tensor,
    variance_users: tl.tensor,
    variance_items: tl.tensor,
    rows: tl.tensor,
    forms: tl.tensor,
    entries: tl.tensor,
    keys: tl.tensor,
    starts: tl.tensor,
    numbers: tl.tensor,
    shrinkage: tl.tensor,
    residuals: tl.tensor,
    item_bonus: tl.tensor,
    count: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    log_width: tl.tensor,
    sharpness: tl.tensor,
    headroom: tl.tensor,
    top: tl.tensor,
    least_room: tl.tensor,
    growth: tl.tensor,
    mean_rank: tl.constexpr,
    variance_rank: tl.constexpr,
    rank: tl.constexpr,
    is_sharp: tl.constexpr,
    has_bonus: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    """Take a tile of users along all `size` items. A sharp bound goes twice, first for the rows' mean deviations."""
    places = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)
    is_row = places < count
    users = tl.load(chunk + places, is_row, 0).to(tl.int64)
    end = tl.load(starts + users + 1)
    residual = tl.load(residuals)
    total = tl.zeros([tile], tl.float32)

    for turn in tl.static_range(1 - is_sharp, 2):
        cursor = tl.load(starts + users)
        first = 0
        while first < size:
            items = first + tl.arange(0, lanes)
            is_item = items < size
            mean = _product(mean_users, mean_items, users, items, is_item, mean_rank * turn, tile, lanes)
            variance = _product(variance_users, variance_items, users, items, is_item, variance_rank, tile, lanes)
            variance += _in_forms(rows, forms, entries, users, items, is_item, rank, tile, lanes)

            # Each user's pairs with feedback ascend, so the cursor only moves on.
            share = tl.full([tile, lanes], 1, tl.float32)
            item = _next_item(keys, cursor, end, users, size)
            while tl.min(item, 0) < tl.minimum(first + lanes, size):
                is_here = item < tl.minimum(first + lanes, size)
                is_pair = is_here[:, None] & (items[None, :] == item[:, None])
                share = tl.where(is_pair, tl.load(shrinkage + cursor, is_here, 1)[:, None], share)
                if mean_rank * turn > 0:
                    mean = tl.where(is_pair, tl.load(numbers + cursor, is_here, 0)[:, None], mean)
                cursor += is_here.to(tl.int32)
                item = _next_item(keys, cursor, end, users, size)
            variance = (variance * share + residual) * share
            deviation = tl.sqrt(tl.where(variance < 0, 0, variance))

            if turn == 0:
                total += tl.sum(tl.where(is_item[None, :], deviation, 0), 1)
            else:
                if is_sharp:
                    deviation *= tl.exp(sharpness * tl.log(deviation / tl.maximum(total / size, 1e-30)[:, None]))
                room = headroom * tl.maximum(top - mean, least_room)
                bound = mean + tl.minimum(width * deviation, room) + (log_width + growth * deviation) * deviation
                if has_bonus:
                    bound += tl.load(item_bonus + items, is_item, 0)[None, :]
                tl.store(block + places[:, None] * size + items[None, :], bound, is_row[:, None] & is_item[None, :])
            first += lanes


@triton.jit
def _next_item(keys: tl.tensor, cursor: tl.tensor, end: tl.tensor, users: tl.tensor, size: tl.tensor) -> tl.tensor:
    """Return the item at each user's cursor, or `size` once the user's pairs are over."""
    return tl.where(cursor < end, tl.load(keys + cursor, cursor < end, 0) - users * size, size).to(tl.int32)


@triton.jit
def _product(
    left: tl.tensor,
    right: tl.tensor,
    users: tl.tensor,
    items: tl.tensor,
    is_item: tl.tensor,
    rank: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> tl.tensor:
    """Return a tile of left @ right^T, in full float32 and not the TF32 that Triton would take."""
    sums = tl.zeros([tile, lanes], tl.float32)
    for first in range(0, rank, _DEPTH):
        factors = first + tl.arange(0, _DEPTH)
        is_factor = factors < rank
        own = tl.load(left + users[:, None] * rank + factors[None, :], is_factor[None, :], 0)
        theirs = tl.load(right + items[None, :] * rank + factors[:, None], is_factor[:, None] & is_item[None, :], 0)
        sums = tl.dot(own, theirs, sums, input_precision="ieee")
    return sums


@triton.jit
def _in_forms(
    rows: tl.tensor,
    forms: tl.tensor,
    entries: tl.tensor,
    users: tl.tensor,
    items: tl.tensor,
    is_item: tl.tensor,
    rank: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> tl.tensor:
    """Return a tile of outer_products(rows) @ forms^T."""
    sums = tl.zeros([tile, lanes], tl.float32)
    if rank > 0:
        for first in range(0, rank * (rank + 1) // 2, _DEPTH):
            terms = first + tl.arange(0, _DEPTH)
            is_term = terms < rank * (rank + 1) // 2
            entry = tl.load(entries + terms, is_term, 0)
            row = rows + users[:, None] * rank
            own = tl.load(row + (entry // rank)[None, :]) * tl.load(row + (entry % rank)[None, :])
            in_forms = items[None, :] * (rank * (rank + 1) // 2) + terms[:, None]
            theirs = tl.load(forms + in_forms, is_term[:, None] & is_item[None, :], 0)
            sums = tl.dot(own, theirs, sums, input_precision="ieee")
    return sums


@triton.jit(do_not_specialize=["count"])
def _stretch_kernel(
    block: tl.tensor, noise: tl.tensor, starts: tl.tensor, count: tl.tensor, size: tl.tensor, tile: tl.constexpr
) -> None:
    places = tl.program_id(0) * tile + tl.arange(0, tile)
    is_pair = places < count
    stretch = noise + tl.load(starts + places // size, is_pair, 0) + places % size
    tl.store(block + places, tl.load(block + places, is_pair) + tl.load(stretch, is_pair), is_pair)


def _random_deviation(draws: Draws) -> Deviation:
    """Its sizes are those of the Bayesian model at rank 10."""
    users = draws.users
    items = draws.items
    sides = draws.uniform(users, 66), draws.uniform(items, 66) / 66, draws.uniform(users, 11)
    pairs = Pairs(draws.placed(draws.keys(20)), (1, users, items))
    return Deviation(
        Variance(*sides, draws.uniform(items, 66) / 66), draws.uniform(1, 1), pairs, draws.uniform(len(pairs))
    )


def try_ucb_rows(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    """One formula has every term, and the other only a width."""
    deviation = _random_deviation(draws)
    product = Product(draws.uniform(draws.users, 12), draws.uniform(draws.items, 12) / 3)
    mean = Patched(product, deviation.pairs, draws.uniform(len(deviation.pairs)), None)
    formulas = UcbFormula(0.7, 0.1, 0.3, 0.6, 1.5, 0.2, draws.uniform(1, draws.items), 0.4), UcbFormula(0.7)
    users = draws.whole(draws.users, draws.users)
    return [function(Ucb(formula, mean, deviation), users) for formula in formulas]


def try_deviation_rows(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    return [function(_random_deviation(draws), draws.whole(draws.users, draws.users))]


def try_add_stretches(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    noise = draws.uniform(draws.users + draws.items)
    return [function(draws.uniform(draws.users, draws.items), noise, draws.whole(draws.users, draws.users))]
