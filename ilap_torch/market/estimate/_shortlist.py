"""This module finds the best few items in each row of a block: in torch, or by a kernel for the host or a GPU."""

from math import inf
from typing import Any

import numpy as np

from ilap_torch.core.fused import fused
from ilap_torch.core.kernels import kernels_in
from ilap_torch.market._arrays import Array, full, namespace


def kernels() -> Any:
    return kernels_in("ilap_torch.market.estimate._kernels")


def shortlist(
    block: Array,
    users: Array,
    terms: tuple[Array, ...],
    sizes: tuple[int, int, float, float],
    bidding: tuple[Array, ...],
) -> list[Array]:
    """Rank the values [n, M] of these `users` [n] that are above their floors, less their prices, plus noise.

    Args:
        terms: the floors [M] and prices [M], the `noise` [n + M], and its `scales` [n]. Row r's noise starts at r.
        sizes: a list's greatest `length`, a `demand`, the surplus of the `outside` option, and a `depth`. With a
            demand, a list goes no further than this depth below its user's last choice.
        bidding: with a demand, a bid is what a pair lacks of its user's last choice. Each item's highest among the
            pairs left out replace lower ones in `bids` [M, B], along with their `bidders` and the values `offered`.

    Returns:
        The users, items and values of the pairs that are listed, best first for each user. Some values may be minus
        infinity, as padding. Then each user's cutoff [n], which no pair that is left out exceeds. It is infinite if
        the row holds NaN or infinity.
    """
    if namespace(block) is not np:
        return _in_torch(block, users, terms, sizes, bidding)
    if kernels() is None:
        import torch

        terms = tuple(map(torch.from_numpy, terms))
        bidding = tuple(map(torch.from_numpy, bidding))
        found = _in_torch(torch.from_numpy(block), torch.from_numpy(users), terms, sizes, bidding)
        return [each.numpy() for each in found]
    lists = [np.empty(len(users) * sizes[0], each.dtype) for each in (users, users, block)]
    cutoffs = np.empty(len(users), block.dtype)
    count = kernels().shortlist(block, users, terms, sizes, bidding, tuple(lists), cutoffs)
    return [*(each[:count].copy() for each in lists), cutoffs]


@fused("ilap_torch.market.estimate._triton_lists", "shortlist")
def _in_torch(
    block: Array,
    users: Array,
    terms: tuple[Array, ...],
    sizes: tuple[int, int, float, float],
    bidding: tuple[Array, ...],
) -> list[Array]:
    floors, prices, noise, scales = terms
    length, demand, outside, depth = sizes
    count, width = block.shape
    bids, bidders, offered = bidding
    xp = namespace(block)
    keys = (block - prices).addcmul_(noise.unfold(0, width, 1)[:count], scales[:, None])
    keys = xp.nn.functional.pad(keys.masked_fill_(block <= floors, -inf), (0, 1), value=-inf)
    top, columns = keys.topk(length + 1)
    if demand:
        last = top[:, demand - 1, None].clamp(min=outside)
    else:
        last = full(top, (count, 1), -inf)
    cutoffs = top[:, -1].maximum(last[:, 0] - depth)
    top = top[:, :-1]
    columns = columns[:, :-1]
    items = columns.clamp(max=width - 1)
    unlisted = (top == -inf) | (top < last - depth)
    if demand:
        keys.scatter_(1, columns, top.masked_fill(~unlisted, -inf)).sub_(last)
        highest, rows = keys.T[:-1].topk(min(bids.shape[1], count))
        highest, places = xp.cat([bids, highest], 1).topk(bids.shape[1])
        for old, new in ((bidders, users[rows]), (offered, block.T.gather(1, rows))):
            old[:] = xp.cat([old, new], 1).gather(1, places)
        bids[:] = highest
        # An item with too few bidders must not be offered a pair that is listed already.
        offered.masked_fill_(highest == -inf, -inf)
    cutoffs = cutoffs.where((block < inf).all(1), inf)
    lists = users[:, None].expand_as(items).contiguous(), items, block.gather(1, items).masked_fill_(unlisted, -inf)
    return [*(each.flatten() for each in lists), cutoffs]


@fused("ilap_torch.market.estimate._triton_lists", "strike_out")
def strike_out(block: Array, rows: Array, items: Array, first: int) -> None:
    """Set these pairs [K] to minus infinity in a block that starts with the `first` row.

    Here they must all lie in the block. The kernel passes over those that do not.
    """
    block[rows - first, items] = -inf
