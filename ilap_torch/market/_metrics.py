"""Welfare and instability, as section 2 of the paper defines them."""

import numpy as np

from ilap_torch.market._market import Allocation, Market


def rejected(values: np.ndarray, allocation: Allocation, prices: np.ndarray) -> np.ndarray:
    """Which allocated pairs [K] are worth less to their user than they cost."""
    return values[allocation] < prices[allocation.items]


def welfare(values: np.ndarray, allocation: Allocation, prices: np.ndarray | None = None) -> float:
    """The value of the allocated pairs; given `prices`, of those that users accept."""
    gains = values[allocation]
    return float(gains.sum() if prices is None else gains[~rejected(values, allocation, prices)].sum())


def instability(
    values: np.ndarray, market: Market, allocation: Allocation, prices: np.ndarray, may_reject: bool = False
) -> float:
    """The surplus that users could have at these prices, less the surplus that they get."""
    received = values[allocation] - prices[allocation.items]
    if may_reject:
        received = np.maximum(received, 0)
    return max(_best_surplus(values, market, prices) - float(received.sum()), 0.0)


def _best_surplus(values: np.ndarray, market: Market, prices: np.ndarray) -> float:
    if not market.demands.all():
        active = np.flatnonzero(market.demands)
        values, market = values[active], market.among(active)
    surplus = market.masked(values) - prices
    depth = min(int(market.demands.max(initial=0)), len(prices))
    if depth <= 1:
        return float(surplus.max(axis=1, initial=0).sum())
    best = np.sort(surplus, axis=1)[:, : -depth - 1 : -1]
    return float(best[(np.arange(depth) < market.demands[:, None]) & (best > 0)].sum())
