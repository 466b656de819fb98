"""Willingness to pay, from who bought at what price."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_expit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ilap_torch import InputError, Provider
from tests.provider.test_events import predictions, reloaded, stored_bytes


def shop(seed=0, count=5000, spread=8, users=80, items=20):
    """The better items cost more, so the share that is bought says little of them."""
    rng = np.random.default_rng(seed)
    worth = 50 + 6 * rng.normal(size=(users, 2)) @ rng.normal(size=(2, items)) + 8 * rng.normal(size=items)
    who, what = rng.integers(users, size=count), rng.integers(items, size=count)
    prices = (worth.mean(0)[what] + spread * rng.normal(size=count)).round(2)
    return worth, (who, what, prices, worth[who, what] + 4 * rng.normal(size=count) >= prices)


def fitted(log, users=80, items=20, **options):
    provider = Provider(
        users, items, "bayes", device="cpu", **{"max_reward": 100, "rank": min(4, items, users)} | options
    )
    provider.observe_purchases(*log)
    return provider


def test_one_pair_agrees_with_a_logistic_regression_on_the_price():
    rng = np.random.default_rng(0)
    prices = np.append(np.zeros(500), rng.uniform(20, 70, 1000))
    bought = 37 + rng.logistic(0, 3, 1500) >= prices
    worth, scale = minimize(lambda x: -log_expit((2 * bought - 1) * (x[0] - prices) / x[1]).sum(), [40, 5]).x
    provider = fitted((0, 0, prices, bought), 1, 1)
    assert provider.predict(0, 0).mean == pytest.approx(worth, abs=0.3)
    assert provider.noise == pytest.approx(scale * np.pi / 3**0.5, rel=0.05)


@pytest.mark.parametrize("max_reward", [1, 100, 10_000])
def test_worths_and_the_noise_come_out_in_money_whatever_the_top(max_reward):
    worth, log = shop()
    provider = fitted(log, max_reward=max_reward)
    mean, deviation = predictions(provider)
    assert provider.likelihood == "purchase" and provider.noise == pytest.approx(4, rel=0.25)
    assert np.sqrt(np.mean((mean - worth) ** 2)) < 0.3 * worth.std()
    assert 0.85 < np.mean(np.abs(mean - worth) < 1.645 * deviation) < 0.98
    offer = provider.offer(1)
    assert np.mean(offer.prices[offer.items] / worth[offer.users, offer.items]) == pytest.approx(0.9, abs=0.1)


def test_one_price_for_each_item_ranks_its_users_and_keeps_the_scale_in_bounds():
    worth, log = shop(spread=0)
    mean = predictions(fitted(log))[0]
    assert np.corrcoef((mean - mean.mean(0)).ravel(), (worth - worth.mean(0)).ravel())[0, 1] > 0.8
    assert mean.std() < 3 * worth.std()


def test_a_mistyped_price_does_little_harm():
    worth, (users, items, prices, bought) = shop()
    prices = np.where(np.arange(5000) % 100 == 0, 11 * prices, prices)
    assert np.sqrt(np.mean((predictions(fitted((users, items, prices, bought)))[0] - worth) ** 2)) < 0.45 * worth.std()


@pytest.mark.usefixtures("few_sweeps")
def test_purchases_survive_saving_growing_and_removal():
    _, (users, items, prices, bought) = shop(count=300)
    prices[users == 3] = 31.4159
    provider = fitted((users, items, prices, bought))
    provider.offer(2)
    provider.add_items([20])
    provider.observe_purchases(0, 20, 30, True)
    loaded = reloaded(provider)
    assert loaded.offer(2).prices.tolist() == provider.offer(2).prices.tolist()
    assert (trace := np.float32(0.314159).tobytes()) in stored_bytes(loaded)
    loaded.remove_users(3)
    assert trace not in stored_bytes(loaded) and len(loaded.offer(1).users) == 21
    assert len(loaded._bandit.policy.history.singly.keys) == 1 + (users != 3).sum()


def test_with_no_purchases_yet_it_asks_a_price():
    offer = Provider(20, 2, "bayes", likelihood="purchase", max_reward=100).offer(1)
    assert ((offer.prices > 20) & (offer.prices < 80)).all()


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, lambda p: p.observe_purchases(0, 0, [1, 1], [1, 2]), "bought is 2 at position 1"),
        ({}, lambda p: p.observe_purchases(0, 0, [1, np.nan], [1, 0]), "price at position 1"),
        ({}, lambda p: p.observe_purchases(0, 0, [1, 1], [1]), "1 bought and 2 prices"),
        ({"likelihood": "purchase"}, lambda p: p.observe(0, 0, 1), "observe_purchases"),
        ({"likelihood": "real"}, lambda p: p.observe_purchases(0, 0, 1, 1), "no other likelihood"),
        ({"algorithm": "cucb"}, lambda p: p.observe_purchases(0, 0, 1, 1), "Only bayes"),
    ],
)
def test_mistakes(options, call, message):
    provider = Provider(2, 2, **{"algorithm": "bayes"} | options)
    with pytest.raises(InputError, match=message):
        call(provider)
    assert provider.likelihood == options.get("likelihood", "real")


LOG = "user,item,price,bought\nann,bar,12.5,1\nbo,bar,10,0\nann,box,30,0\n"


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (LOG, ""),
        ("Purchased;Price (EUR);Customer;Product\nyes;12,50 €;ann;bar\nno;10,00 €;bo;bar\nno;30,00 €;ann;box\n", ""),
        ("who,what,bought,price\nann,bar,TRUE,$12.50\nbo,bar,FALSE,$10\nann,box,FALSE,$30\nbo,box,,\n", ""),
        (LOG.replace("price,bought", "Preis,gekauft"), "--role Preis=price --role gekauft=bought"),
        (LOG.partition("\n")[2], "--role 3=price --role 4=bought"),
    ],
)
def test_a_log_of_purchases_is_read(ilap, saved, content, flags):
    assert ilap("inspect", saved(content), "--rows", *flags.split()).out == LOG
    assert {"price", "bought"} < set(json.loads(ilap("inspect", saved(content), *flags.split()).out)["roles"].values())


def test_other_readings_of_such_a_log_stand(ilap, saved):
    rated = saved("user,item,price,bought,rating\nann,bar,12,1,4\n")
    assert ilap("inspect", rated, "--rows").out == "user,item,reward\nann,bar,4\n"
    assert ilap("inspect", rated, "--rows", "--role", "bought=bought").out.endswith("ann,bar,12,1\n")
    assert ilap("inspect", saved(LOG), "--rows", "--columns", "1,2,3").out.endswith("ann,box,30\n")
    assert "log of purchases" in ilap("solve", saved(LOG), "--capacities", 1, fails=True).err
    for row, problem in (("bo,box,5,2", "line 5: 'bought' must be"), ("bo,box,,1", "line 5: the price is missing")):
        assert problem in ilap("inspect", saved(f"{LOG}{row}\n"), fails=True).err


def test_the_commands_learn_from_purchases(ilap):
    worth, log = shop(count=3000)
    pd.DataFrame(dict(zip(["user", "item", "price", "bought"], log, strict=True))).to_csv("log.csv", index=False)
    result = json.loads(ilap("evaluate", "log.csv", "--rank", 4).out)
    assert result["beats_baseline"] and result["rmse"] < 0.7 * result["baseline_rmse"]
    assert result["coverage_90"] == pytest.approx(0.9, abs=0.04)
    assert "one price" not in ilap("offer", "log.csv", "--capacities", 1, "--details", "--output", "offers.csv").err
    offers = pd.read_csv("offers.csv")
    assert offers.expected.mean() == pytest.approx(worth[offers.user, offers.item].mean(), rel=0.1)
    Path("log.csv").write_text("user,item,price,bought\nann,bar,10,1\nbo,bar,10,0\n")
    assert "one price" in ilap("offer", "log.csv", "--capacities", 1).err


@pytest.mark.slow
def test_a_run_on_purchases_learns_and_shows_its_sales(ilap):
    small = "dataset.users=40", "dataset.items=10", "rank=3", "instances=2", "solver=flow"
    ilap("run", "experiment=purchases", *small, "rounds=50", "out=run")
    ilap("run", "resume=run", "rounds=100")
    metrics = pd.read_csv("run/metrics.csv")
    assert metrics.regret.tail(40).mean() < 0.5 * metrics.regret.head(20).mean()
    assert (metrics.sales <= metrics.offers).all() and (metrics.revenue <= 1.2 * metrics.sales).all()
    events = EventAccumulator("run").Reload()
    for name in ("sales", "revenue"):
        shown = [each.value for each in events.Scalars(f"purchases/{name}")]
        assert shown == pytest.approx(metrics.groupby("round")[name].mean().tolist())
    ilap("report", "run")
    assert "algorithm=bayes" in ilap("run", "experiment=purchases", "algorithm=cucb", fails=True).err
