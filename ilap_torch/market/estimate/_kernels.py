"""This module holds the compiled stand-in for `_shortlist`'s definition, on the host."""

from math import inf

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.core.simd import BYTES, bit_count, lane_max, load, load_some, lowest_bit, splat, store, where_above
from ilap_torch.market._arrays import Array


@njit(inline="always")
def _rank(numbers: Array, size: int, ranks: Array) -> None:
    """Count how many of the first `size` numbers reach each one."""
    real = numbers.dtype.type
    for j in range(0, size, BYTES // numbers.itemsize):
        own = load(numbers, j)
        zero = splat(real(0))
        one = splat(real(1))
        # Two sums, so that neither waits for the other.
        even = odd = zero
        for k in range(0, size, 2):
            even = even + where_above(own, splat(numbers[np.uint64(k)]), zero, one)
            odd = odd + where_above(own, splat(numbers[np.uint64(k + 1)]), zero, one)
        store(ranks, j, even + odd)


@njit(inline="always")
def _largest(numbers: Array, size: int, ranks: Array, count: int) -> float:
    """Return the greatest number that `count` of the first `size` reach."""
    real = numbers.dtype.type
    best = splat(real(-inf))
    for j in range(0, size, BYTES // numbers.itemsize):
        own = where_above(splat(real(count)), load(ranks, j), splat(real(-inf)), load(numbers, j))
        best = where_above(own, best, own, best)
    return lane_max(best)


@njit(inline="always")
def _weakest(bids: Array, item: int) -> tuple[float, int]:
    """Return the item's lowest bid, and its place."""
    size = bids.shape[1]
    lanes = BYTES // bids.itemsize
    zero = splat(bids.dtype.type(0))
    least = others = splat(bids.dtype.type(inf))
    for k in range(0, size, lanes):
        some = load_some(bids, item * size + k, size - k, others)
        least = where_above(least, some, some, least)
    bar = -lane_max(zero - least)
    place = 0
    for k in range(0, size, lanes):
        bits = splat(bar) >= load_some(bids, item * size + k, size - k, others)
        if bits:
            place = k + lowest_bit(bits)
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
    """Write each row's best few pairs into the `lists`, and return how many there are. `_shortlist` has the arguments.

    A pair's key is its value minus its price, plus noise. To avoid sorting a whole row, its items are dealt into
    groups. The k-th highest of the groups' maxima is reached by k keys, and by few more, so only those are sorted.
    """
    floors, prices, noise, scales = terms
    length, demand, outside, depth = sizes
    count, width = block.shape
    bids, bidders, offered = bidding
    owners, items, values = lists
    real = block.dtype.type
    lanes = BYTES // block.itemsize
    padded = (width + 64) // 64 * 64
    listed = 0
    groups = min((2 * length + lanes) // lanes * lanes, padded)
    keys = np.full(padded, -inf, real)
    bars = np.full(padded, inf, real)
    tops = np.empty(padded, real)
    ranks = np.empty(padded, real)
    weakest = np.empty(width, np.uint32)
    lowest = splat(real(-inf))
    found = np.empty(padded + 2, np.uint32)
    best_first = np.empty(padded, np.uint32)
    for j in range(width):
        bars[j], weakest[j] = _weakest(bids, j)
    for row in range(count):
        # 1. Work out the keys and each group's maximum, and notice any NaN or infinity.
        scale = splat(scales[row])
        unsound = splat(real(0))
        for group in range(0, groups, lanes):
            best = lowest
            for j in range(group, width, groups):
                value = load_some(block, row * width + j, width - j, lowest)
                size = width - j
                key = value - load_some(prices, j, size, scale) + scale * load_some(noise, row + j, size, scale)
                key = where_above(value, load_some(floors, j, size, lowest), key, lowest)
                store(keys, j, key)
                best = where_above(key, best, key, best)
                unsound = where_above(splat(real(inf)), value, unsound, splat(real(1)))
            store(tops, group, best)

        # 2. Take a threshold from the maxima. `last` is a lower bound on the key of the last choice.
        _rank(tops, groups, ranks)
        if demand:
            last = max(_largest(tops, groups, ranks, demand), real(outside))
        else:
            last = real(-inf)
        threshold = max(_largest(tops, groups, ranks, length + 1), last - real(depth))
        cutoffs[row] = inf if lane_max(unsound) else threshold
        if lane_max(unsound) or not length:
            continue

        # 3. Collect the items that reach the threshold, 64 at a time, and drop needless ties with it.
        reached = 0
        size = 0
        ties = 0
        bar = splat(max(threshold, np.finfo(real).min))
        for first in range(0, width, 64):
            bits = 0
            for j in range(0, 64, lanes):
                bits |= (load(keys, first + j) >= bar) << j
            # Two places are written always and kept by the count, as a branch could not be predicted.
            at = reached
            reached = reached + bit_count(bits)
            rest = bits & (bits - 1)
            found[np.uint64(at)] = first + lowest_bit(bits)
            found[np.uint64(at + 1)] = first + lowest_bit(rest)
            for k in range(at + 2, reached):
                rest &= rest - 1
                found[k] = first + lowest_bit(rest)
        for k in range(reached):
            item = found[k]
            found[np.uint64(size)] = item
            tops[np.uint64(size)] = keys[item]
            ties += keys[item] == threshold
            size += (keys[item] > threshold) | (ties <= length + 1)

        # 4. Sort them, by counting how many come before each.
        for k in range(size):
            place = 0
            own = splat(tops[k])
            for j in range(0, size, lanes):
                others = load_some(tops, j, size - j, lowest)
                earlier = (1 << min(max(k - j, 0), lanes)) - 1
                place += bit_count((others > own) | ((others >= own) & earlier))
            best_first[np.uint64(place)] = found[k]

        # 5. List the best, as far as the length and the depth allow.
        if demand:
            if size >= demand:
                last = max(keys[best_first[demand - 1]], real(outside))
            else:
                last = real(outside)
        if size > length:
            best_unlisted = keys[best_first[length]]
        else:
            best_unlisted = real(-inf)
        cutoffs[row] = max(best_unlisted, last - real(depth))
        for k in range(min(size, length)):
            item = best_first[k]
            end = np.uint64(listed)
            if keys[item] >= last - real(depth):
                owners[end] = users[row]
                items[end] = item
                values[end] = block[row, item]
                keys[item] = -inf
                listed += 1
        if not demand:
            continue

        # 6. Let each pair that was left out replace its item's weakest bid, if it beats that.
        for first in range(0, width, 64):
            bits = 0
            for j in range(0, 64, lanes):
                bits |= (load(keys, first + j) - splat(last) > load(bars, first + j)) << j
            while bits:
                j = first + lowest_bit(bits)
                bits = bits & (bits - 1)
                slot = weakest[j]
                bids[j, slot] = keys[j] - last
                bidders[j, slot] = users[row]
                offered[j, slot] = block[row, j]
                bars[j], weakest[j] = _weakest(bids, j)
    return listed
