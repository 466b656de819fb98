"""How near prices for revenue come to their bound, and how often a backtest's interval holds the truth."""

import numpy as np

from benchmarks.harness import Bench
from ilap_torch import Provider, backtest, solve_market


def _scores(rng: np.random.Generator, users: int, items: int) -> np.ndarray:
    """Return values of about unit variance, from items' quality and users' tastes of rank four."""
    return 0.6 * rng.normal(size=items) + 0.4 * rng.normal(size=(users, 4)) @ rng.normal(size=(4, items))


def _revenue_share(seed: int, objective: str) -> float:
    rng = np.random.default_rng(seed)
    worth = 60 + 15 * _scores(rng, 150, 25)
    provider = Provider(*worth.shape, max_reward=120, likelihood="purchase", seed=seed)
    takings = []
    for _ in range(100):
        offer = provider.offer(4, objective=objective)
        prices = offer.prices[offer.items]
        bought = rng.normal(worth[offer.users, offer.items], 4) >= prices
        provider.observe_purchases(offer.users, offer.items, prices, bought)
        takings.append(prices @ bought)
    return float(np.mean(takings[50:])) / solve_market(worth, 4).welfare


def _backtest(seed: int) -> tuple[bool, float, float, float]:
    """Return whether the interval holds the truth, its width, and the errors of the estimate and of the forecast."""
    rng = np.random.default_rng(seed)
    means = 3 + 0.5 * _scores(rng, 200, 20)
    chances = np.exp(rng.normal(means, 0.5))
    chances /= chances.sum(1, keepdims=True)
    users = rng.integers(200, size=6000)
    items = (np.log(chances[users]) + rng.gumbel(size=(len(users), 20))).argmax(1)
    result = backtest(users, items, rng.normal(means[users, items]), chances[users, items], 11, seed, rank=10)
    truth = means[result.offer.users, result.offer.items].mean()
    return (
        result.low <= truth <= result.high,
        result.high - result.low,
        result.estimate - truth,
        result.forecast - truth,
    )


def numbers(bench: Bench) -> None:
    welfare, revenue = (np.mean([_revenue_share(seed, each) for seed in range(3)]) for each in ("welfare", "revenue"))
    print(f"takings over their bound: {welfare:.1%} with prices for welfare, and {revenue:.1%} with those for revenue")
    bench.record("takings with prices for revenue, against those for welfare", revenue / welfare, at_least=1.1)
    figures = np.mean([_backtest(seed) for seed in range(100)], axis=0)
    print("100 backtests: {:.0%} covered, width {:.3f}, error {:+.3f}, the forecast's error {:+.3f}".format(*figures))
    bench.record("share of a backtest's 95% intervals that hold the truth", figures[0], at_least=0.9)
