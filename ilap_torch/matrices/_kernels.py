"""This module holds the heaviest operations, compiled for float32 on a CPU.

Each has its definition in torch beside its caller.

Pairs are given by their ascending flat keys, and by where each row's keys start.
"""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ilap_torch.core.compiling import compiled
from ilap_torch.core.devices import empty, host_view, zeros
from ilap_torch.core.simd import LANES, fma, lane_sum, load, load_some, splat, sqrt, store, store_some, where_above
from ilap_torch.core.threads import in_parallel, in_shares, shares

if TYPE_CHECKING:
    from ilap_torch.matrices._matrix import Product
    from ilap_torch.matrices._pairs import Pairs
    from ilap_torch.matrices._ucb import Deviation, UcbFormula

Array = Any
# A product is summed in registers, 4 rows by 3 vectors. So many rows then share each tile while it is in the cache.
_TILE = 3 * LANES
_GROUP = 24
_SHARES = 16
_ZERO = np.float32(0)
_TABLES = "f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1]"
_PAIRS = "Tuple((i8[::1], i4[::1], f4[::1], f4[::1]))"

# Until glibc has seen a large array freed, it hands each block's memory back to the system and faults it in again.
np.empty(2**25 - 2**16, np.uint8)


def product_rows(left: Tensor, tiles: Tensor, users: Tensor, width: int) -> Tensor:
    """These users' rows [n, M] of a `Product`, whose right side is `tiled`."""
    block = left.new_empty(len(users), width)
    _product_rows(*map(host_view, (users, left, tiles)), block.numpy())
    return block


class UcbRows:
    """This is a function from users [n] to their rows [n, M] of a `Ucb`.

    `numbers` [K] replace the mean on the deviation's pairs.
    """

    def __init__(self, mean: "Product", numbers: Tensor, deviation: "Deviation", formula: "UcbFormula") -> None:
        self._like = mean.left
        self._width = mean.shape[1]
        users, items, rows, forms = deviation.variance
        tiles = tiled(mean.right)
        variance = (users, rows, tiled(torch.cat([items, forms], 1)))
        pairs = deviation.pairs.keys, deviation.pairs.starts, numbers, deviation.shrinkage
        bonus = mean.left.new_zeros(len(tiles) * _TILE)
        bonus[: self._width] = 0 if formula.item_bonus is None else formula.item_bonus
        self._arguments = (
            *map(host_view, (mean.left, tiles, *variance)),
            tuple(map(host_view, pairs)),
            np.array([*formula[:6], formula.growth, float(deviation.residual)], np.float32),
            host_view(bonus),
        )

    def __call__(self, users: Tensor) -> Tensor:
        block = self._like.new_empty(len(users), self._width)
        _ucb_rows(host_view(users), *self._arguments, block.numpy())
        return block


def tiled(items: Tensor) -> Tensor:
    """Return a table [M, D] as [tiles, D, _TILE], padded with zeros."""
    padded = torch.nn.functional.pad(items, (0, 0, 0, -len(items) % _TILE))
    return padded.unflatten(0, (-1, _TILE)).mT.clone(memory_format=torch.contiguous_format)


@njit
def _multiply(left: Array, count: int, tiles: Array, out: Array) -> None:
    """Write out = left @ tiles for the first `count` rows, and up to three more."""
    depth = tiles.shape[1]
    width = out.shape[1]
    for tile in range(len(tiles)):
        for row in range(0, count, 4):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = d0 = d1 = d2 = splat(_ZERO)
            for k in range(depth):
                at = (tile * depth + k) * _TILE
                x0 = load(tiles, at)
                x1 = load(tiles, at + LANES)
                x2 = load(tiles, at + 2 * LANES)
                a = splat(left[np.uint64(row), k])
                b = splat(left[np.uint64(row + 1), k])
                c = splat(left[np.uint64(row + 2), k])
                d = splat(left[np.uint64(row + 3), k])
                a0 = fma(a, x0, a0)
                a1 = fma(a, x1, a1)
                a2 = fma(a, x2, a2)
                b0 = fma(b, x0, b0)
                b1 = fma(b, x1, b1)
                b2 = fma(b, x2, b2)
                c0 = fma(c, x0, c0)
                c1 = fma(c, x1, c1)
                c2 = fma(c, x2, c2)
                d0 = fma(d, x0, d0)
                d1 = fma(d, x1, d1)
                d2 = fma(d, x2, d2)
            at = row * width + tile * _TILE
            _store_three(out, at, a0, a1, a2)
            _store_three(out, at + width, b0, b1, b2)
            _store_three(out, at + 2 * width, c0, c1, c2)
            _store_three(out, at + 3 * width, d0, d1, d2)


@njit(inline="always")
def _store_three(out: Array, at: int, first: Any, second: Any, third: Any) -> None:
    store(out, at, first)
    store(out, at + LANES, second)
    store(out, at + 2 * LANES, third)


@njit(inline="always")
def _copy_row(table: Array, row: int, out: Array, at: int) -> None:
    width = table.shape[1]
    for k in range(0, width, LANES):
        store_some(out, at + k, width - k, load_some(table, row * width + k, width - k, splat(_ZERO)))


@njit(inline="always")
def _variance_row(users: Array, rows: Array, user: int, out: Array, at: int) -> None:
    """Write the user's factors of the variance, and then the packed outer product of the user's row."""
    _copy_row(users, user, out, at)
    at = at + users.shape[1]
    rank = rows.shape[1]
    for first in range(rank):
        factor = splat(rows[user, first])
        for k in range(first, rank, LANES):
            store_some(out, at + k - first, rank - k, factor * load_some(rows, user * rank + k, rank - k, factor))
        at += rank - first


@compiled("(i8[::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1])")
def _product_rows(chunk: Array, factors: Array, tiles: Array, out: Array) -> None:
    size = out.shape[1]
    padded = len(tiles) * _TILE
    left = np.zeros((_GROUP, factors.shape[1]), np.float32)
    products = np.empty((_GROUP, padded), np.float32)
    for first in range(0, len(chunk), _GROUP):
        count = min(_GROUP, len(chunk) - first)
        for row in range(count):
            _copy_row(factors, chunk[first + row], left, row * factors.shape[1])
        _multiply(left, count, tiles, products)
        for row in range(count):
            for j in range(0, size, LANES):
                store_some(out, (first + row) * size + j, size - j, load(products, row * padded + j))


@compiled(f"(i8[::1], {_TABLES}, {_PAIRS}, f4[::1], f4[::1], f4[:, ::1])")
def _ucb_rows(
    chunk: Array,
    factors: Array,
    mean_tiles: Array,
    users: Array,
    rows: Array,
    variance_tiles: Array,
    pairs: tuple[Array, ...],
    coefficients: Array,
    item_bonus: Array,
    out: Array,
) -> None:
    keys, starts, numbers, shrinkage = pairs
    size = out.shape[1]
    padded = len(item_bonus)
    depth = variance_tiles.shape[1]
    width, log_width, sharpness, headroom, top, least_room, growth, residual = coefficients
    of_mean = np.zeros((_GROUP, factors.shape[1]), np.float32)
    of_variance = np.zeros((_GROUP, depth), np.float32)
    means = np.empty((_GROUP, padded), np.float32)
    variances = np.empty((_GROUP, padded), np.float32)
    zero = splat(_ZERO)
    for first in range(0, len(chunk), _GROUP):
        count = min(_GROUP, len(chunk) - first)
        for row in range(count):
            _copy_row(factors, chunk[first + row], of_mean, row * factors.shape[1])
            _variance_row(users, rows, chunk[first + row], of_variance, row * depth)
        _multiply(of_mean, count, mean_tiles, means)
        _multiply(of_variance, count, variance_tiles, variances)
        for row in range(count):
            user = chunk[first + row]
            for k in range(starts[user], starts[user + 1]):
                item = np.uint64(keys[k] - user * size)
                share = shrinkage[k]
                means[row, item] = numbers[k]
                variances[row, item] = (variances[row, item] * share + residual) * share - residual
        for row in range(count):
            at = row * padded
            total = zero
            for j in range(0, size, LANES):
                variance = load(variances, at + j) + splat(residual)
                store(variances, at + j, sqrt(where_above(zero, variance, zero, variance)))
            if sharpness:
                for j in range(0, size, LANES):
                    total = total + load_some(variances, at + j, size - j, zero)
                scale = splat(np.float32(1 / max(lane_sum(total) / size, 1e-30)))
                for j in range(0, size, LANES):
                    power = sqrt(load(variances, at + j) * scale)
                    narrowing = power if sharpness == 0.5 else sqrt(power)
                    store(variances, at + j, load(variances, at + j) * narrowing)
            for j in range(0, size, LANES):
                mean = load(means, at + j)
                deviation = load(variances, at + j)
                bonus = deviation * splat(width)
                room = splat(top) - mean
                room = where_above(room, splat(least_room), room, splat(least_room)) * splat(headroom)
                slope = fma(deviation, splat(growth), splat(log_width))
                bonus = fma(deviation, slope, where_above(bonus, room, room, bonus))
                store_some(out, (first + row) * size + j, size - j, mean + bonus + load(item_bonus, j))


def deviations(deviation: "Deviation", users: Tensor, items: Tensor) -> Tensor:
    """Compute what `Deviation.at` defines."""
    own, theirs, rows, forms = deviation.variance
    pairs = deviation.pairs
    out = empty(deviation.residual, len(users))
    tables = own, rows, torch.cat([theirs, forms], 1), pairs.keys, pairs.starts, deviation.shrinkage
    arguments = *map(host_view, (users, items, *tables, out)), float(deviation.residual)
    in_shares(_deviations, len(users), len(users) * tables[2].shape[1], *arguments)
    return out


@compiled("(i8, i8, i8[::1], i8[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], i8[::1], i4[::1], f4[::1], f4[::1], f4)")
def _deviations(
    start: int,
    end: int,
    users: Array,
    items: Array,
    own: Array,
    rows: Array,
    theirs: Array,
    keys: Array,
    starts: Array,
    shrinkage: Array,
    out: Array,
    residual: float,
) -> None:
    depth = theirs.shape[1]
    zero = splat(_ZERO)
    left = np.zeros(depth + LANES, np.float32)
    for k in range(start, end):
        user = users[k]
        total = zero
        share = np.float32(1)
        _variance_row(own, rows, user, left, 0)
        for j in range(0, depth, LANES):
            total = fma(load(left, j), load_some(theirs, items[k] * depth + j, depth - j, zero), total)
        low = starts[user]
        high = starts[user + 1]
        key = user * len(theirs) + items[k]
        place = low + np.searchsorted(keys[low:high], key)
        if place < high and keys[place] == key:
            share = shrinkage[place]
        variance = (lane_sum(total) * share + residual) * share
        out[k] = 0 if variance < 0 else np.sqrt(variance)


def add_stretches(block: Tensor, noise: Tensor, starts: Tensor) -> Tensor:
    """Add to each row of the block [n, M] the stretch of `noise` from its start [n]."""
    block = block.contiguous()
    _add_stretches(*map(host_view, (block, noise, starts)))
    return block


@compiled("(f4[:, ::1], f4[::1], i8[::1])")
def _add_stretches(block: Array, noise: Array, starts: Array) -> None:
    for row in range(len(block)):
        stretch = noise[starts[row] :]
        for j in range(block.shape[1]):
            block[row, j] += stretch[j]


def search(keys: Tensor, wanted: Tensor) -> Tensor:
    """Search as `torch.searchsorted` does, but more quickly where the `wanted` keys ascend."""
    out = empty(keys, len(wanted))
    in_shares(_search, len(wanted), 32 * len(wanted), *map(host_view, (keys, wanted, out)))
    return out


@compiled("(i8, i8, i8[::1], i8[::1], i8[::1])")
def _search(start: int, end: int, keys: Array, wanted: Array, out: Array) -> None:
    """Search exponentially from the last place found."""
    low = 0
    for k in range(start, end):
        key = wanted[k]
        span = 32
        if low and keys[low - 1] >= key:
            low = 0
            span = len(keys)
        while low + span < len(keys) and keys[low + span - 1] < key:
            low = low + span
            span = 2 * span
        span = min(span, len(keys) - low)
        while span > 1:
            half = span >> 1
            low = low + half * (keys[np.uint64(low + half - 1)] < key)
            span = span - half
        out[k] = low = low + (span > 0 and keys[low] < key)


def carry(keys: Tensor, numbers: Tensor, to_keys: Tensor, out: Tensor) -> None:
    """Do what `Pairs.carry` defines."""
    in_shares(_carry, len(keys), 4 * len(keys), *map(host_view, (keys, numbers, to_keys, out)))


@compiled("(i8, i8, i8[::1], f4[::1], i8[::1], f4[::1])")
def _carry(start: int, end: int, keys: Array, numbers: Array, to_keys: Array, out: Array) -> None:
    k = np.uint64(start)
    place = np.uint64(np.searchsorted(to_keys, keys[start]) if start < end else 0)
    while k < end and place < len(to_keys):
        key = keys[k]
        other = to_keys[place]
        if key == other:
            out[place] = numbers[k]
            k = k + np.uint64(1)
            place = place + np.uint64(1)
        elif key < other:
            k += np.uint64(1)
        else:
            place += np.uint64(1)


def merged(column: Tensor, places: Tensor, moved: Tensor, numbers: Tensor, size: int) -> Tensor:
    """Compute what `Pairs.merged` defines."""
    out = zeros(column, size)
    in_shares(_merge, len(places) + 1, 4 * size, *map(host_view, (column, places, moved, numbers, out)))
    return out


@compiled(*(f"(i8, i8, {kind}[::1], i8[::1], i8[::1], {kind}[::1], {kind}[::1])" for kind in ("f4", "i8")))
def _merge(start: int, end: int, column: Array, places: Array, moved: Array, numbers: Array, out: Array) -> None:
    for given in range(start, end):
        if given < len(places):
            old_end = places[given]
            new_end = moved[given]
        else:
            old_end = len(column)
            new_end = len(out)
        for k in range(moved[given - 1] + 1 if given else 0, new_end):
            # A page of zeros that is never written takes no memory.
            if column[np.uint64(k + old_end - new_end)]:
                out[np.uint64(k)] = column[np.uint64(k + old_end - new_end)]
        if given < len(places) and numbers[given]:
            out[new_end] = numbers[given]


def by_column(pairs: "Pairs", height: int) -> tuple[Tensor, Tensor, Tensor]:
    """Compute what `Pairs._by_column` defines, for tiles of this `height`."""
    instances, rows, columns = pairs.shape
    starts = pairs.starts
    count = instances * -(-rows // height)
    out = empty(starts, len(pairs)), empty(starts, len(pairs)), starts.new_full((count * columns + 1,), len(pairs))
    arrays = map(host_view, (pairs.keys, starts, *out))
    in_shares(_counting_sort, count, 8 * len(pairs), rows, columns, height, *arrays)
    return out


@compiled("(i8, i8, i8, i8, i8, i8[::1], i4[::1], i4[::1], i4[::1], i4[::1])")
def _counting_sort(
    start: int,
    end: int,
    rows: int,
    columns: int,
    height: int,
    keys: Array,
    starts: Array,
    order: Array,
    owners: Array,
    firsts: Array,
) -> None:
    for tile in range(start, end):
        instance, first = divmod(tile, (rows + height - 1) // height)
        low = instance * rows + first * height
        high = instance * rows + min((first + 1) * height, rows)
        places = np.zeros(columns + 1, np.int64)
        for row in range(low, high):
            for k in range(starts[row], starts[row + 1]):
                places[np.uint64(keys[np.uint64(k)] - row * columns + 1)] += 1
        places[0] = starts[low]
        for column in range(columns):
            firsts[tile * columns + column] = places[column]
            places[column + 1] += places[column]
        for row in range(low, high):
            for k in range(starts[row], starts[row + 1]):
                column = keys[np.uint64(k)] - row * columns
                place = places[np.uint64(column)]
                order[np.uint64(place)] = k
                owners[np.uint64(place)] = row
                places[np.uint64(column)] = place + 1


def sums(pairs: "Pairs", numbers: Tensor | None, by_column: bool) -> Tensor:
    """Return each row's sum [B, N, 1] of the `numbers` [K] or else its count, or each column's [B, M, 1]."""
    instances, rows, columns = pairs.shape
    if numbers is None:
        given = np.zeros(0, np.float32)
    else:
        given = host_view(numbers)
    # The columns' sums are added up from a number of shares that depends on no count of threads.
    if by_column:
        count = min(rows // columns + 1, _SHARES)
        out = np.zeros((count, instances * columns))
    else:
        count = _SHARES
        out = np.zeros((1, instances * rows))
    arguments = host_view(pairs.keys), host_view(pairs.starts), given, rows, columns, by_column
    tasks = zip(shares(instances * rows, count), cycle(out), strict=False)
    in_parallel(lambda task: _sums(*task[0], *arguments, task[1]), tasks, 4 * len(pairs))
    return torch.from_numpy(out.sum(0).astype(np.float32)).view(instances, -1, 1)


@compiled("(i8, i8, i8[::1], i4[::1], f4[::1], i8, i8, b1, f8[::1])")
def _sums(
    start: int,
    end: int,
    keys: Array,
    starts: Array,
    numbers: Array,
    rows: int,
    columns: int,
    by_column: bool,
    out: Array,
) -> None:
    for row in range(start, end):
        shift = (row // rows - row) * columns
        total = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            number = numbers[k] if len(numbers) else 1.0
            total += number
            if by_column:
                out[np.uint64(keys[k] + shift)] += number
        if not by_column:
            out[row] = total


def broadcast(pairs: "Pairs", each: Tensor, by_column: bool) -> Tensor:
    """Compute what `Pairs.of_rows` or `of_columns` defines."""
    instances, rows, columns = pairs.shape
    out = empty(each, len(pairs))
    arrays = map(host_view, (pairs.keys, pairs.starts, each.flatten(), out))
    in_shares(_broadcast, instances * rows, 4 * len(pairs), rows, columns, by_column, *arrays)
    return out


@compiled("(i8, i8, i8, i8, b1, i8[::1], i4[::1], f4[::1], f4[::1])")
def _broadcast(
    start: int, end: int, rows: int, columns: int, by_column: bool, keys: Array, starts: Array, each: Array, out: Array
) -> None:
    for row in range(start, end):
        shift = (row // rows - row) * columns
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[k] = each[np.uint64(keys[k] + shift if by_column else row)]
