"""This module holds welfare and instability, as section 2 of the paper defines them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._allocation import Allocation
from ilap_torch.market.problem import Market, worth
from ilap_torch.market.problem._matrices import masked
from ilap_torch.matrices import LazyMatrix, collected


def choice_ranks(values: LazyMatrix, market: Market, allocation: Allocation) -> np.ndarray:
    """Return each allocated pair's place [K] among its user's eligible items, from 1.

    Items that tie share the better one.
    """
    users, items = (values.chunks(to_device(each, values)) for each in allocation)
    blocks = zip(masked(values, market).blocks(users), items, strict=True)
    better = ((block > block.gather(1, own[:, None])).sum(1) for block, own in blocks)
    return 1 + to_host(collected(better, len(allocation.users)))


class Metrics:
    """This is an allocation as users with these `values` see it. Prices are [M]."""

    def __init__(self, values: LazyMatrix, market: Market, allocation: Allocation) -> None:
        self._values = values
        self._market = market
        self._items = allocation.items
        self._gains = worth(values, allocation)

    def rejected(self, prices: np.ndarray) -> np.ndarray:
        """Say which allocated pairs [K] are worth less to their user than they cost."""
        return self._gains < prices[self._items]

    def welfare(self, prices: np.ndarray | None = None) -> float:
        """Return the value of the allocated pairs; given `prices`, of those that users accept."""
        gains = self._gains
        if prices is not None:
            gains = gains[~self.rejected(prices)]
        return self._market.shards.sum(float(gains.sum()))

    def instabilities(self, binding: np.ndarray, optional: np.ndarray) -> tuple[float, float]:
        """Return the surplus that users could have minus the surplus that they get, at each of two sets of prices.

        At the `optional` ones, users reject what is not worth its price.
        """
        received = self._gains - np.stack([binding, optional])[:, self._items]
        missed = self._best_surpluses(binding, optional) - [received[0].sum(), np.maximum(received[1], 0).sum()]
        missed = self._market.shards.sum(missed.astype(np.float64))
        return max(float(missed[0]), 0.0), max(float(missed[1]), 0.0)

    def _best_surpluses(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the best surpluses at both sets of prices [2], in one pass over the values."""
        values = self._values
        demands = self._market.demands
        active = np.flatnonzero(demands)
        depth = min(int(demands.max(initial=0)), len(first))
        if not depth:
            return np.zeros(2)
        # With no discount, the second set needs no work of its own.
        if np.array_equal(first, second):
            changes = [first]
        else:
            changes = [first, second - first]
        steps = to_device(np.stack(changes), values).unbind()
        blocks = masked(values, self._market).blocks(values.chunks(to_device(active, values)))
        best = collected((_best_after(block, steps, depth) for block in blocks), len(active))
        table = best.transpose(0, 1).contiguous().clamp_(min=0)
        if depth > 1:
            table *= torch.arange(depth, device=table.device) < to_device(demands[active, None], values)
        return np.broadcast_to(to_host(table.sum((1, 2))), 2)


def _best_after(block: Tensor, steps: Sequence[Tensor], depth: int) -> Tensor:
    """Take each of the `steps` [M] off the block [n, M] in turn. Return its best few after each [n, steps, depth]."""
    best = []
    for step in steps:
        block.sub_(step)
        if depth == 1:
            best.append(block.amax(1, keepdim=True))
        else:
            best.append(block.topk(depth).values)
    return torch.stack(best, 1)
