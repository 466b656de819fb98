"""Offers and posted prices for the greatest takings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, lambertw
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ilap_torch import InputError, Provider
from ilap_torch.core.shards import ALONE
from ilap_torch.market import Allocation
from ilap_torch.matrices import Dense
from ilap_torch.policies._revenue import _best_prices, _best_takings


def test_each_price_is_the_best_for_those_who_are_offered_it():
    rng = np.random.default_rng(0)
    worths, scales = rng.uniform(-0.1, 1, (12, 5)), rng.uniform(0.02, 0.2, (12, 5))
    pairs = Allocation(np.arange(12), np.arange(12) % 4)
    prices = _best_prices(Dense(torch.tensor(worths)), Dense(torch.tensor(scales)), pairs, 0.1, ALONE)
    for item in range(4):

        def takings(price, own=(slice(item, None, 4), item)):
            return price * expit((worths[own] - price) / scales[own]).sum()

        assert takings(prices[item]) >= 0.999 * max(map(takings, np.linspace(0.1, 2, 2000)))
    assert prices.min() >= 0.1 and prices[4] == np.median(prices[:4])


def test_a_pairs_best_takings_are_lamberts():
    worths = np.linspace(0.01, 2, 50)
    found = _best_takings(0, torch.tensor(worths), torch.tensor(0.1))
    assert found.numpy() == pytest.approx(0.1 * lambertw(np.exp(worths / 0.1 - 1)).real, rel=0.02)


def purchases():
    """Four users would pay 80 for the window and 30 for the bar, and the other four 10 and 50."""
    rng = np.random.default_rng(0)
    worth = np.repeat([[80, 30], [10, 50]], 4, axis=0)
    who, what, prices = rng.integers(8, size=3000), rng.integers(2, size=3000), rng.uniform(0, 100, 3000).round(2)
    return who, what, prices, worth[who, what] + rng.logistic(0, 2, 3000) > prices


def test_seats_that_are_not_scarce_are_priced_just_below_their_worth():
    provider = Provider(8, 2, max_reward=100)
    provider.observe_purchases(*purchases())
    assert provider.offer(8).prices.tolist() == [0, 0]
    offer = provider.offer(8, objective="revenue")
    assert offer.items == [0] * 4 + [1] * 4 and not offer.supported
    assert offer.prices == pytest.approx([74, 45], abs=3)


def test_a_floor_holds_under_revenue():
    provider = Provider(8, 2, max_reward=100, floor=60)
    provider.observe_purchases(*purchases())
    offer = provider.offer(8, objective="revenue")
    assert offer.users == [0, 1, 2, 3] and offer.prices.min() >= 60


def test_revenue_needs_purchases_and_is_asked_of_an_offer():
    for call, message in (
        (lambda: Provider(2, 2).offer(1, objective="revenue"), "need purchases"),
        (lambda: Provider(2, 2).offer(1, objective="profit"), "objective"),
        (lambda: Provider(2, 2, pricing="revenue"), "objective='revenue'"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_the_command_prices_for_revenue(ilap):
    pd.DataFrame(dict(zip(("user", "item", "price", "bought"), purchases(), strict=True))).to_csv("log", index=False)
    ilap("offer", "log", "--capacities", 8, "--objective", "revenue", "--output", "offers.csv", "--report", "page.html")
    assert pd.read_csv("offers.csv")["price"].tolist() == pytest.approx([74] * 4 + [45] * 4, abs=3)
    assert "for revenue" in Path("page.html").read_text()


@pytest.mark.slow
def test_a_run_earns_more_than_with_prices_for_welfare_and_shows_it_beside_its_bound(ilap):
    market = "experiment=purchases", "dataset.users=40", "dataset.items=10", "market.capacities=3", "instances=2"
    for pricing in ("own", "revenue"):
        ilap("run", *market, "rounds=40", f"pricing={pricing}", f"out=runs/{pricing}")
    own, revenue = (pd.read_csv(f"runs/{name}/metrics.csv").query("round > 20").sum() for name in ("own", "revenue"))
    assert 1.3 * own["revenue"] < revenue["revenue"] < revenue["optimal_welfare"]
    events = EventAccumulator("runs/revenue").Reload()
    bound, optimum = (
        [each.value for each in events.Scalars(tag)] for tag in ("purchases/revenue_bound", "welfare/optimal")
    )
    assert bound == optimum
    ilap("report", "runs")
    assert list(Path("runs/report").glob("*_revenue.png"))
    assert "need purchases" in ilap("run", "pricing=revenue", "algorithm=bayes", "rounds=1", fails=True).err
