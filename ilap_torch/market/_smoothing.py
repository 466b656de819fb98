"""Prices that clear a market in which choices are a little random, by Sinkhorn iterations."""

import numpy as np

from ilap_torch.market._market import Allocation, Market

# Temperatures, as shares of the spread of the values.
_COLD_START = (0.5, 0.15, 0.05)
_FINAL = 0.025
_ITERATIONS = 24
_OVERRELAXATION = 1.5
# Keeps float32 products clear of overflow, and of denormals, which are very slow.
_LOG_LIMIT = 25.0
_TINY = np.float32(np.exp(-_LOG_LIMIT))
# Shares of misplaced demand: good enough to stop at, and bad enough to start again from cold.
_SETTLED = 0.015
_STALE = 0.1


def smooth_prices(
    values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, hint: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """A start for the exact routes: near-equilibrium prices [M] and their accuracy. `values` are at most 1."""
    sample = values[:: max(len(values) // 64, 1)]
    positive = sample[sample > 0]
    spread = max(float(positive.std()) if positive.size else 1.0, 1e-6)
    temperature = _FINAL * spread
    prices, misplaced = np.zeros(len(capacities)), 1.0
    if hint is not None:
        prices, misplaced = _balance(values, capacities, demands, hint, temperature)
    if misplaced > _STALE:
        # Where values crowd together far above zero, prices have a long way to rise first.
        approach = [2.0**-step for step in range(3, 20, 2) if 2.0**-step > spread]
        for warm in (*approach, *(share * spread for share in _COLD_START)):
            prices, _ = _balance(values, capacities, demands, prices, warm)
    for _ in range(3):
        if misplaced > _SETTLED:
            prices, misplaced = _balance(values, capacities, demands, prices, temperature)

    # With a crowd for each item, a small error in price misplaces many users: keep cooling.
    for _ in range(6):
        if _overflow(values, capacities, demands, prices) <= max(len(capacities), 20):
            break
        temperature /= 4
        prices, _ = _balance(values, capacities, demands, prices, temperature)
    return prices, temperature


def expected_prices(
    values: np.ndarray, market: Market, allocation: Allocation, start: np.ndarray, blur: float
) -> np.ndarray:
    """Move the prices `start` [M] toward those at which logit choices of scale `blur` match the capacities.

    Items that `allocation` leaves in stock stay free, and items with no capacity keep their price.
    """
    active, stocked = np.flatnonzero(market.demands), np.flatnonzero(market.capacities)
    if not start[stocked].any():
        return start
    values = market.among(active).masked(values[active]).take(stocked, axis=1)
    capacities, demands = market.capacities[stocked], np.minimum(market.demands[active], len(stocked))
    prices = start.copy()
    prices[stocked], _ = _balance(values, capacities, demands, start[stocked], max(float(blur), 1e-6))
    return np.where(np.bincount(allocation.items, minlength=len(start)) < market.capacities, 0, prices)


def thresholds(surplus: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """The surplus [N] of the worst item that each user would take: at least 0."""
    if demands.max() == 1:
        return surplus.max(axis=1, initial=0)
    return np.maximum(np.sort(surplus, axis=1)[np.arange(len(surplus)), -demands], 0)


def _overflow(values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, prices: np.ndarray) -> int:
    """How far the users' choices at these prices exceed the capacities, in a crowded market."""
    if len(demands) < 20 * len(capacities):
        return 0
    surplus = values - prices
    load = (surplus >= thresholds(surplus, demands)[:, None]).sum(axis=0)
    return int(np.where(prices > 0, np.abs(load - capacities), np.maximum(load - capacities, 0)).sum())


def _balance(
    values: np.ndarray, capacities: np.ndarray, demands: np.ndarray, prices: np.ndarray, temperature: float
) -> tuple[np.ndarray, float]:
    """Scale rows and columns of the Gibbs kernel; return the prices and the share of misplaced demand."""
    surplus = values - prices
    utilities = thresholds(surplus, demands)
    surplus -= utilities[:, None]
    kernel = np.maximum(surplus, -1, out=surplus).astype(np.float32)
    kernel *= np.float32(1 / temperature)
    np.exp(np.clip(kernel, -_LOG_LIMIT, _LOG_LIMIT, out=kernel), out=kernel)

    # A scale at its ceiling stands for a utility or a price of zero.
    user_ceiling, item_ceiling = (
        np.exp(np.minimum(level / temperature, _LOG_LIMIT)).astype(np.float32) for level in (utilities, prices)
    )
    wanted, supply = demands.astype(np.float32), capacities.astype(np.float32)
    scaling = _scale_single if demands.max() == 1 else _scale_several
    item_scale, load = scaling(kernel, wanted, supply, user_ceiling, item_ceiling)

    free = item_scale >= item_ceiling
    misplaced = np.where(free, np.maximum(load - supply, 0), np.abs(load - supply)).sum()
    prices = prices - temperature * np.log(item_scale)
    return np.where(prices < 1e-3 * temperature, 0, prices), float(misplaced / min(wanted.sum(), supply.sum()))


def _scale_single(
    kernel: np.ndarray, wanted: np.ndarray, supply: np.ndarray, user_ceiling: np.ndarray, item_ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Demands of one: Sinkhorn's two matrix-vector products. Returns the item scales and loads."""
    item_scale = np.ones_like(supply)
    for _ in range(_ITERATIONS):
        load = ((wanted / (kernel @ item_scale + 1 / user_ceiling)) @ kernel) * item_scale
        step = np.minimum(np.maximum(supply / (load + _TINY), 0.1), 10) ** _OVERRELAXATION
        item_scale = np.maximum(np.minimum(item_scale * step, item_ceiling), _TINY)
    return item_scale, load


def _scale_several(
    kernel: np.ndarray, wanted: np.ndarray, supply: np.ndarray, user_ceiling: np.ndarray, item_ceiling: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Larger demands: logistic shares keep a user from taking an item twice; Newton steps scale them."""
    scales = [np.ones_like(wanted), np.ones_like(supply)]
    odds, shares = np.empty_like(kernel), np.empty_like(kernel)
    for _ in range(_ITERATIONS // 2):
        for side, target, ceiling in ((0, wanted, user_ceiling), (1, supply, item_ceiling)):
            np.multiply(kernel, scales[1], out=odds)
            odds *= scales[0][:, None]
            np.divide(odds, np.add(odds, 1, out=shares), out=shares)
            np.maximum(shares, _TINY, out=shares)
            load = np.einsum("ui->" + "ui"[side], shares)
            slope = load - np.einsum("ui,ui->" + "ui"[side], shares, shares)
            step = np.exp(np.clip(_OVERRELAXATION * (target - load) / (slope + 0.2), -2, 2))
            scales[side] = np.maximum(np.minimum(scales[side] * step, ceiling), _TINY)
    return scales[1], load
