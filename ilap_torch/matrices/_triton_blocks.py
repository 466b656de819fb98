"""These Triton kernels make a block of rows in one launch: upper confidence bounds, deviations, and noise on them."""

from collections.abc import Callable
from typing import Any

import torch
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
# A user's pairs with feedback are taken so many at a time.
_PAIRS = tl.constexpr(16)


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
    means = torch.empty_like(block) if mean.left.shape[1] else block
    # Neighbouring threads take neighbouring items, which should therefore be neighbours in memory.
    of_items = torch.cat([mean.right.T, variance.items.T, variance.forms.T])
    tables = mean.left, variance.users, variance.rows, of_items, triangle(rank, block.dtype, block.device).entries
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
    grid = programs(len(users), constants["tile"])
    launch(_ucb_kernel, grid, block, means, *tensors, *block.shape, *coefficients, **constants)
    return block


@triton.jit(do_not_specialize=["count"])
def _ucb_kernel(
    block: tl.tensor,
    means: tl.tensor,
    chunk: tl.tensor,
    mean_users: tl.tensor,
    variance_users: tl.tensor,
    rows: tl.tensor,
    of_items: tl.tensor,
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
    """Take a tile of users along all `size` items, in stages. The `block` holds their variances until the last."""
    places = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)[:, None]
    is_row = places < count
    users = tl.load(chunk + places, is_row, 0).to(tl.int64)
    residual = tl.load(residuals)
    variance_items = of_items + mean_rank * size
    forms = variance_items + variance_rank * size
    block += places * size
    means += places * size

    # The factors give the model's means and variances.
    first = 0
    while first < size:
        items = first + tl.arange(0, lanes)[None, :]
        is_pair = is_row & (items < size)
        if mean_rank > 0:
            mean = _plus_product(
                tl.zeros([tile, lanes], tl.float32), mean_users, of_items, users, items, size, mean_rank
            )
            tl.store(means + items, mean, is_pair)
        variance = tl.zeros([tile, lanes], tl.float32)
        variance = _plus_product(variance, variance_users, variance_items, users, items, size, variance_rank)
        variance = _plus_forms(variance, rows, forms, entries, users, items, size, rank)
        tl.store(block + items, variance + residual, is_pair)
        first += lanes
    # Each stage reads what other threads wrote in the last.
    tl.debug_barrier()

    # The pairs with feedback have their own.
    start = tl.load(starts + users, is_row, 0)
    length = tl.load(starts + users + 1, is_row, 0) - start
    turn = 0
    while turn < tl.max(length):
        pairs = start + turn + tl.arange(0, _PAIRS)[None, :]
        is_known = pairs < start + length
        known = tl.load(keys + pairs, is_known, 0) - users * size
        share = tl.load(shrinkage + pairs, is_known, 1)
        shrunk = share * (share * tl.load(block + known, is_known, 0) + (1 - share) * residual)
        # Several threads may hold one pair, and all must have read it before any writes.
        tl.debug_barrier()
        tl.store(block + known, shrunk, is_known)
        if mean_rank > 0:
            tl.store(means + known, tl.load(numbers + pairs, is_known, 0), is_known)
        turn += _PAIRS
    tl.debug_barrier()

    # A sharp bound needs each row's mean deviation.
    total = tl.zeros([tile, 1], tl.float32)
    if is_sharp:
        first = 0
        while first < size:
            items = first + tl.arange(0, lanes)[None, :]
            total += tl.sum(_root(tl.load(block + items, is_row & (items < size), 0)), 1, keep_dims=True)
            first += lanes

    first = 0
    while first < size:
        items = first + tl.arange(0, lanes)[None, :]
        is_pair = is_row & (items < size)
        mean = tl.load(means + items, is_pair & (mean_rank > 0), 0)
        deviation = _root(tl.load(block + items, is_pair, 0))
        if is_sharp:
            deviation *= tl.exp(sharpness * tl.log(deviation / tl.maximum(total / size, 1e-30)))
        room = headroom * tl.maximum(top - mean, least_room)
        bound = mean + tl.minimum(width * deviation, room) + (log_width + growth * deviation) * deviation
        if has_bonus:
            bound += tl.load(item_bonus + items, items < size, 0)
        tl.debug_barrier()
        tl.store(block + items, bound, is_pair)
        first += lanes


@triton.jit
def _root(variances: tl.tensor) -> tl.tensor:
    """Rounding may have taken a variance below zero. NaN stays NaN."""
    return tl.sqrt(tl.where(variances < 0, 0, variances))


@triton.jit
def _plus_product(
    sums: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    users: tl.tensor,
    items: tl.tensor,
    size: tl.tensor,
    rank: tl.constexpr,
) -> tl.tensor:
    """Add a tile of left [N, R] @ right [R, M], in full float32 and not the TF32 that Triton would take."""
    for first in range(0, rank, _DEPTH):
        factors = first + tl.arange(0, _DEPTH)
        is_factor = factors < rank
        own = tl.load(left + users * rank + factors[None, :], is_factor[None, :], 0)
        theirs = tl.load(right + factors[:, None] * size + items, is_factor[:, None] & (items < size), 0)
        sums = tl.dot(own, theirs, sums, input_precision="ieee")
    return sums


@triton.jit
def _plus_forms(
    sums: tl.tensor,
    rows: tl.tensor,
    forms: tl.tensor,
    entries: tl.tensor,
    users: tl.tensor,
    items: tl.tensor,
    size: tl.tensor,
    rank: tl.constexpr,
) -> tl.tensor:
    """Add a tile of outer_products(rows [N, R]) @ forms [P, M]."""
    if rank > 0:
        for first in range(0, rank * (rank + 1) // 2, _DEPTH):
            terms = first + tl.arange(0, _DEPTH)
            is_term = terms < rank * (rank + 1) // 2
            entry = tl.load(entries + terms, is_term, 0).to(tl.int32)[None, :]
            row = rows + users * rank
            own = tl.load(row + entry // rank) * tl.load(row + entry % rank)
            theirs = tl.load(forms + terms[:, None] * size + items, is_term[:, None] & (items < size), 0)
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
