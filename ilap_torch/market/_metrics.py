"""Welfare and instability, as section 2 of the paper defines them."""

import numpy as np
import torch

from ilap_torch.core.devices import to_device, to_host
from ilap_torch.market._market import Allocation, Market
from ilap_torch.matrices import Matrix


def worth(values: Matrix, allocation: Allocation) -> np.ndarray:
    """The value of each allocated pair [K]."""
    return to_host(values.at(to_device(allocation.users, values), to_device(allocation.items, values)))


class Appraisal:
    """An allocation as users with these `values` see it. Prices are [M]."""

    def __init__(self, values: Matrix, market: Market, allocation: Allocation) -> None:
        self._values, self._market, self._items = values, market, allocation.items
        self._gains = worth(values, allocation)

    def rejected(self, prices: np.ndarray) -> np.ndarray:
        """Which allocated pairs [K] are worth less to their user than they cost."""
        return self._gains < prices[self._items]

    def welfare(self, prices: np.ndarray | None = None) -> float:
        """The value of the allocated pairs; given `prices`, of those that users accept."""
        return float(self._gains.sum() if prices is None else self._gains[~self.rejected(prices)].sum())

    def instability(self, prices: np.ndarray, may_reject: bool = False) -> float:
        """The surplus that users could have at these prices, less the surplus that they get."""
        received = self._gains - prices[self._items]
        if may_reject:
            received = np.maximum(received, 0)
        return max(self._best_surplus(prices) - float(received.sum()), 0.0)

    def _best_surplus(self, prices: np.ndarray) -> float:
        values, active = self._values, np.flatnonzero(self._market.demands)
        depth = min(int(self._market.demands.max(initial=0)), len(prices))
        if not depth:
            return 0.0
        chunks, asking = values.chunks(to_device(active, values)), to_device(prices, values)
        surpluses = (block.sub_(asking) for block in self._market.masked(values).blocks(chunks))
        if depth == 1:
            return float(to_host(torch.cat([block.amax(1) for block in surpluses]).clamp_(min=0).sum()))
        last = values.chunks(to_device(np.minimum(self._market.demands[active], depth) - 1, values))
        running = (block.topk(depth).values.clamp_(min=0).cumsum_(1) for block in surpluses)
        best = [totals.gather(1, place[:, None]) for totals, place in zip(running, last, strict=True)]
        return float(to_host(torch.cat(best).sum()))
