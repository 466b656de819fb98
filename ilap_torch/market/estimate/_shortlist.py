"""The best few items in each row of a block: defined in torch, and compiled for the host."""

from math import inf

import numpy as np
from numba import njit

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array, namespace


def shortlist(block: Array, *arguments: Array) -> None:
    """Rank the values [n, M] that are above their floors, less their prices, plus noise.

    Args:
        terms: the floors [M] and prices [M], the `noise` [n + M], and its `scales` [n]. Row r's noise starts at r.
        lists: gets each row's best `items` and their `values` [n, L], padded with minus infinity, and `cutoffs` [n].
        bidding: the rows' `users` [n], a `demand` and the surplus of the `outside` option. With no demand nobody bids.
            A bid is what a pair lacks of its user's last choice. Each item's highest among the pairs left out replace
            lower ones in `bids` [M, B], along with their `bidders` and the values `offered`.
    """
    (_compiled if namespace(block) is np else _in_torch)(block, *arguments)


def _in_torch(block: Array, terms: tuple[Array, ...], lists: tuple[Array, ...], bidding: tuple[Array, ...]) -> None:
    (floors, prices, noise, scales), (items, values, cutoffs), (count, width) = terms, lists, block.shape
    (users, demand, outside, bids, bidders, offered), xp = bidding, namespace(block)
    keys = (block - prices).addcmul_(noise.unfold(0, width, 1)[:count], scales[:, None])
    keys = xp.nn.functional.pad(keys.masked_fill_(block <= floors, -inf), (0, 1), value=-inf)
    top, columns = keys.topk(items.shape[1] + 1)
    items[:], cutoffs[:] = columns[:, :-1].clamp(max=width - 1), top[:, -1]
    values[:] = block.gather(1, items).masked_fill_(top[:, :-1] == -inf, -inf)
    if demand:
        keys.scatter_(1, columns[:, :-1], -inf).sub_(top[:, demand - 1, None].clamp(min=outside))
        highest, rows = keys.T[:-1].topk(min(bids.shape[1], count))
        highest, places = xp.cat([bids, highest], 1).topk(bids.shape[1])
        for old, new in ((bidders, users[rows]), (offered, block.T.gather(1, rows))):
            old[:] = xp.cat([old, new], 1).gather(1, places)
        bids[:] = highest


@njit(inline="always")
def _threshold(tops: Array, count: int) -> float:
    """A number that at least `count` of the `tops` reach, and few more. They are overwritten."""
    size, low, high = len(tops), -inf, inf
    while size > 4 * count:
        size, upper = size - size // 2, tops[size - size // 2 : size]
        for k in range(len(upper)):
            tops[k] = upper[k] if upper[k] > tops[k] else tops[k]
    # Counting, unlike swapping, runs in vector lanes.
    for k in range(size):
        if (low < tops[k]) & (tops[k] < high):
            above = np.int32(0)
            for other in range(size):
                above = np.int32(above + (tops[other] >= tops[k]))
            low, high = (tops[k], high) if above >= count else (low, tops[k])
    return low


@njit(inline="always")
def _least(table: Array, row: int) -> tuple[float, int]:
    least, place = table[row, 0], 0
    for k in range(1, table.shape[1]):
        place = k if table[row, k] < least else place
        least = min(least, table[row, k])
    return least, place


@njit(inline="always")
def _flagged(flags: Array, busy: Array, found: Array) -> Array:
    """The places of a few flags. They are written always and kept by the count, as a branch could not be predicted."""
    words, used, size = flags.view(np.uint64), 0, 0
    for word in range(len(words)):
        busy[used], used = word, used + (words[word] != 0)
    for word in busy[:used]:
        for j in range(8):
            found[size], size = 8 * word + j, size + flags[8 * word + j]
    return found[:size]


_SIGNATURE = "(F[:, ::1], UniTuple(F[::1], 4), Tuple((I, G, F[::1])), Tuple((i8[::1], i8, f8, G, I, G)))"


@compiled(*(_SIGNATURE.replace("I", "i8[:, ::1]").replace("G", "F[:, ::1]").replace("F", f) for f in ("f4", "f8")))
def _compiled(block: Array, terms: tuple[Array, ...], lists: tuple[Array, ...], bidding: tuple[Array, ...]) -> None:
    (floors, prices, noise, scales), (items, values, cutoffs), (count, width) = terms, lists, block.shape
    users, demand, outside, bids, bidders, offered = bidding
    length, real, flags = items.shape[1], block.dtype.type, np.zeros(width // 8 * 8 + 8, np.uint8)
    keys, tops, bars = np.empty(width, real), np.empty(len(flags), real), np.empty(width, real)
    weakest = np.empty(width, np.uint32)
    for j in range(width):
        bars[j], weakest[j] = _least(bids, j)
    busy, found, lowest = np.empty(len(flags), np.uint32), np.empty(len(flags), np.uint32), np.finfo(real).min
    for row in range(count):
        draws, scale, unsound, last = noise[row:], scales[row], False, real(outside)
        for j in range(width):
            key = block[row, j] - prices[j] + scale * draws[j]
            keys[j] = tops[j] = real(-inf) if block[row, j] <= floors[j] else key
            unsound |= not block[row, j] < inf
        threshold = real(_threshold(tops[:width], length + 1))
        cutoffs[row] = np.nan if unsound else threshold
        if unsound or not length:
            continue
        for j in range(width):
            flags[j] = keys[j] >= max(threshold, lowest)
        size, ties = 0, 0
        for j in _flagged(flags, busy, found):
            found[size], tops[size], ties = j, keys[j], ties + (keys[j] == threshold)
            size += (keys[j] > threshold) | (ties <= length + 1)
        for k in range(size):
            j, place = found[k], np.int32(0)
            for other in range(size):
                place = np.int32(place + ((tops[other] > tops[k]) | ((tops[other] == tops[k]) & (other < k))))
            last = max(last, tops[k]) if place == demand - 1 else last
            if place < length:
                items[row, place], values[row, place], keys[j] = j, block[row, j], -inf
            elif place == length:
                cutoffs[row] = tops[k]
        if not demand:
            continue
        for j in range(width):
            flags[j] = keys[j] - last > bars[j]
        for j in _flagged(flags, busy, found):
            place = weakest[j]
            bids[j, place], bidders[j, place], offered[j, place] = keys[j] - last, users[row], block[row, j]
            bars[j], weakest[j] = _least(bids, j)
