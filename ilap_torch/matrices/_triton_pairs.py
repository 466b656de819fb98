"""This module holds Triton kernels for the work on listed pairs."""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ilap_torch.core.launching import Draws, launch, programs, rows_in_tile
from ilap_torch.matrices._packed import outer_products, triangle

# Products are summed so many factors at a time, which are two sectors of memory.
_DEPTH = 16


def dots(
    left: Tensor, right: Tensor, rows: Tensor, columns: Tensor, widened: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    if widened not in (None, outer_products):
        return NotImplemented
    rank = left.shape[1]
    sums = left.new_empty(len(rows))
    if widened:
        entries = triangle(rank, left.dtype, left.device).entries
    else:
        entries = rows
    tensors = (each.contiguous() for each in (left, right, rows, columns, entries))
    tile = rows_in_tile(_DEPTH)
    constants = {"rank": rank, "depth": right.shape[1], "is_packed": bool(widened), "tile": tile, "lanes": _DEPTH}
    launch(_dots_kernel, programs(len(rows), tile), sums, *tensors, len(rows), **constants)
    return sums


@triton.jit(do_not_specialize=["count"])
def _dots_kernel(
    sums: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    entries: tl.tensor,
    count: tl.tensor,
    rank: tl.constexpr,
    depth: tl.constexpr,
    is_packed: tl.constexpr,
    tile: tl.constexpr,
    lanes: tl.constexpr,
) -> None:
    pairs = tl.program_id(0).to(tl.int64) * tile + tl.arange(0, tile)
    is_pair = pairs < count
    own = left + tl.load(rows + pairs, is_pair, 0).to(tl.int64)[:, None] * rank
    theirs = right + tl.load(columns + pairs, is_pair, 0).to(tl.int64)[:, None] * depth
    products = tl.zeros([tile, lanes], tl.float32)
    for first in range(0, depth, lanes):
        terms = first + tl.arange(0, lanes)
        is_term = (terms < depth)[None, :]
        if is_packed:
            entry = tl.load(entries + terms[None, :], is_term, 0)
            factors = tl.load(own + entry // rank) * tl.load(own + entry % rank)
        else:
            factors = tl.load(own + terms[None, :], is_term, 0)
        products += factors * tl.load(theirs + terms[None, :], is_term, 0)
    tl.store(sums + pairs, tl.sum(products, 1), is_pair)


def try_dots(function: Callable[..., Any], draws: Draws) -> list[Tensor]:
    rows = draws.whole(draws.users, 20 * draws.users).int()
    columns = draws.whole(draws.items, 20 * draws.users).int()
    plain = function(draws.uniform(draws.users, 23), draws.uniform(draws.items, 23), rows, columns)
    packed = function(draws.uniform(draws.users, 11), draws.uniform(draws.items, 66), rows, columns, outer_products)
    return [plain, packed]
