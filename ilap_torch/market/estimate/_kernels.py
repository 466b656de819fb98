"""The compiled stand-in for `_shortlist`'s definition, on the host."""

from math import inf

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.core.simd import BYTES, bit_count, lane_max, load, load_some, lowest_bit, splat, store, where_above
from ilap_torch.market._arrays import Array


@njit(inline="always")
def _rank(numbers: Array, size: int, ranks: Array) -> None:
    """How many of the first `size` numbers reach each one."""
    real = numbers.dtype.type
    for j in range(0, size, BYTES // numbers.itemsize):
        own, zero, one = load(numbers, j), splat(real(0)), splat(real(1))
        # Two sums, so that neither waits for the other.
        even = odd = zero
        for k in range(0, size, 2):
            even = even + where_above(own, splat(numbers[np.uint64(k)]), zero, one)
            odd = odd + where_above(own, splat(numbers[np.uint64(k + 1)]), zero, one)
        store(ranks, j, even + odd)


@njit(inline="always")
def _largest(numbers: Array, size: int, ranks: Array, count: int) -> float:
    """The greatest number that `count` of the first `size` reach."""
    real = numbers.dtype.type
    best = splat(real(-inf))
    for j in range(0, size, BYTES // numbers.itemsize):
        own = where_above(splat(real(count)), load(ranks, j), splat(real(-inf)), load(numbers, j))
        best = where_above(own, best, own, best)
    return lane_max(best)


@njit(inline="always")
def _weakest(bids: Array, item: int) -> tuple[float, int]:
    """The item's lowest bid, and its place."""
    size, lanes, zero = bids.shape[1], BYTES // bids.itemsize, splat(bids.dtype.type(0))
    least = others = splat(bids.dtype.type(inf))
    for k in range(0, size, lanes):
        some = load_some(bids, item * size + k, size - k, others)
        least = where_above(least, some, some, least)
    bar, place = -lane_max(zero - least), 0
    for k in range(0, size, lanes):
        bits = splat(bar) >= load_some(bids, item * size + k, size - k, others)
        place = k + lowest_bit(bits) if bits else place
    return bar, place


_SIGNATURE = (
    "(G, I, UniTuple(F[::1], 4), Tuple((i8, i8, f8, f8)), Tuple((G, i8[:, ::1], G)), Tuple((I, I, F[::1])), F[::1])"
)


@compiled(*(_SIGNATURE.replace("I", "i8[::1]").replace("G", "F[:, ::1]").replace("F", f) for f in ("f4", "f8")))
def shortlist(
    block: Array,
    users: Array,
    terms: tuple[Array, ...],
    sizes: tuple[int, int, float, float],
    bidding: tuple[Array, ...],
    lists: tuple[Array, ...],
    cutoffs: Array,
) -> int:
    """Items are dealt into groups. The k-th highest of the groups' maxima is reached by k keys, and by few more."""
    (floors, prices, noise, scales), (length, demand, outside, depth), (count, width) = terms, sizes, block.shape
    (bids, bidders, offered), (owners, items, values) = bidding, lists
    real, lanes, padded, listed = block.dtype.type, BYTES // block.itemsize, (width + 64) // 64 * 64, 0
    groups = min((2 * length + lanes) // lanes * lanes, padded)
    keys, bars = np.full(padded, -inf, real), np.full(padded, inf, real)
    tops, ranks = np.empty(padded, real), np.empty(padded, real)
    weakest, lowest = np.empty(width, np.uint32), splat(real(-inf))
    found, best_first = np.empty(padded + 2, np.uint32), np.empty(padded, np.uint32)
    for j in range(width):
        bars[j], weakest[j] = _weakest(bids, j)
    for row in range(count):
        scale, soundness = splat(scales[row]), splat(real(0))
        for group in range(0, groups, lanes):
            best = lowest
            for j in range(group, width, groups):
                value, size = load_some(block, row * width + j, width - j, lowest), width - j
                key = value - load_some(prices, j, size, scale) + scale * load_some(noise, row + j, size, scale)
                key = where_above(value, load_some(floors, j, size, lowest), key, lowest)
                store(keys, j, key)
                best = where_above(key, best, key, best)
                soundness = where_above(splat(real(inf)), value, soundness, splat(real(1)))
            store(tops, group, best)
        _rank(tops, groups, ranks)
        last = max(_largest(tops, groups, ranks, demand), real(outside)) if demand else real(-inf)
        threshold = max(_largest(tops, groups, ranks, length + 1), last - real(depth))
        cutoffs[row] = inf if lane_max(soundness) else threshold
        if lane_max(soundness) or not length:
            continue
        reached, size, ties, bar = 0, 0, 0, splat(max(threshold, np.finfo(real).min))
        for first in range(0, width, 64):
            bits = 0
            for j in range(0, 64, lanes):
                bits |= (load(keys, first + j) >= bar) << j
            # Two places are written always and kept by the count, as a branch could not be predicted.
            at, reached, rest = reached, reached + bit_count(bits), bits & (bits - 1)
            found[np.uint64(at)], found[np.uint64(at + 1)] = first + lowest_bit(bits), first + lowest_bit(rest)
            for k in range(at + 2, reached):
                rest &= rest - 1
                found[k] = first + lowest_bit(rest)
        for k in range(reached):
            item = found[k]
            found[np.uint64(size)], tops[np.uint64(size)], ties = item, keys[item], ties + (keys[item] == threshold)
            size += (keys[item] > threshold) | (ties <= length + 1)
        for k in range(size):
            place, own = 0, splat(tops[k])
            for j in range(0, size, lanes):
                others, earlier = load_some(tops, j, size - j, lowest), (1 << min(max(k - j, 0), lanes)) - 1
                place += bit_count((others > own) | ((others >= own) & earlier))
            best_first[np.uint64(place)] = found[k]
        if demand:
            last = max(keys[best_first[demand - 1]], real(outside)) if size >= demand else real(outside)
        cutoffs[row] = max(keys[best_first[length]] if size > length else real(-inf), last - real(depth))
        for k in range(min(size, length)):
            item, end = best_first[k], np.uint64(listed)
            if keys[item] >= last - real(depth):
                owners[end], items[end], values[end], keys[item] = users[row], item, block[row, item], -inf
                listed += 1
        for first in range(0, width if demand else 0, 64):
            bits = 0
            for j in range(0, 64, lanes):
                bits |= (load(keys, first + j) - splat(last) > load(bars, first + j)) << j
            while bits:
                j, bits = first + lowest_bit(bits), bits & (bits - 1)
                slot = weakest[j]
                bids[j, slot], bidders[j, slot], offered[j, slot] = keys[j] - last, users[row], block[row, j]
                bars[j], weakest[j] = _weakest(bids, j)
    return listed
