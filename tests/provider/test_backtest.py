"""Seats by lot, and the backtest that they make possible."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ilap_torch import InputError, Limit, Provider, backtest
from ilap_torch.market import draw_lot
from ilap_torch.provider._off_policy import Judged, correction
from ilap_torch.report._backtest import calibration
from tests.support import assert_feasible, built


@pytest.mark.parametrize("seed", range(3))
def test_propensities_are_the_frequencies_of_the_lot(seed):
    rng = np.random.default_rng(seed)
    eligible = rng.random((8, 5)) < 0.7 if seed else None
    market = built(
        8, 5, rng.permutation([0, 1, 1, 4, np.inf]), rng.integers(0, 3, 8).clip(min=np.arange(8) > 0), eligible
    )
    drawn, stated = np.zeros((2, 8, 5))
    for _ in range(2500):
        lot = draw_lot(market, 0.7, rng, torch.device("cpu"))
        assert_feasible(lot.pairs, market)
        drawn[lot.pairs] += 1
        stated[lot.pairs] += 1 / lot.propensities
    possible = np.outer(market.demands, market.capacities > 0) * (1 if eligible is None else eligible) > 0
    assert ((drawn > 0) == possible).all()
    # If the chances are right, each pair's inverse chances add up to the number of its user's lots.
    ratios = (stated / drawn.sum(1, keepdims=True).clip(min=1))[possible]
    assert (np.abs(ratios - 1) < 4 / np.sqrt(drawn[possible])).all()
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_the_lot_has_its_share_where_every_other_user_may_have_few_items():
    """A sample of every fourth user would find a tenth of the pairs eligible, and draw a seat for everybody."""
    eligible = np.ones((1000, 10), bool)
    eligible[::2, 1:] = False
    market = built(1000, 10, 1000, 1, eligible)
    lot = draw_lot(market, 0.2, np.random.default_rng(0), torch.device("cpu"))
    assert len(lot.pairs.users) == pytest.approx(200, rel=0.2)


def test_a_scarce_item_is_drawn_as_often_as_its_seats_allow():
    """Of six seats by lot, the first item has only one to give, and the others share the rest."""
    offer = Provider(12, 3, "cucb").offer([1, 9, 9], randomise=0.5)
    by_lot = ~np.isnan(offer.propensities)
    assert by_lot.sum() == 6 and sorted(offer.users) == list(range(12))
    assert offer.propensities[by_lot] == pytest.approx(np.array([1, 2.5, 2.5])[np.array(offer.items)[by_lot]] / 6)


def test_a_new_provider_with_a_longer_log_draws_another_lot():
    lots = []
    for count in (5, 6):
        provider = Provider(100, 3, "cucb")
        provider.observe(range(count), 0, np.ones(count))
        lots.append(set(np.flatnonzero(provider.offer(50, randomise=0.2).propensities > 0)))
    assert len(lots[0] & lots[1]) < 10


def test_the_lot_keeps_to_the_terms_and_the_rest_is_allocated_around_it():
    provider = Provider(30, 4, "cucb")
    provider.observe(range(30), 0, np.ones(30))
    for _ in range(10):
        offer = provider.offer([30, 8, 8, 8], 2, minimums=[0, 8, 0, 0], repeats=False, fill=True, randomise=0.2)
        assert np.bincount(offer.items).tolist() == [0, 8, 8, 8] and np.bincount(offer.users).max() <= 2
        assert len(set(zip(offer.users, offer.items, strict=True))) == 24
    assert np.isnan(provider.offer(9).propensities).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"randomise": 5}, "randomise"), ({"randomise": 0.5, "limits": [Limit(at_most=1)]}, "no rule but weights")],
)
def test_a_lot_that_cannot_be_drawn_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Provider(4, 2, "cucb").offer(2, **terms)


def test_the_correction_by_hand():
    """Twenty users have one row, which matches at a chance of 1/2. Ten have two, of which one does at 1/4."""
    users = np.append(np.arange(30), np.arange(20, 30))
    errors = np.repeat([1.0, 4, 0], [20, 10, 10])
    found = correction(Judged(users, errors, np.repeat([0.5, 0.25, 0.75], [20, 10, 10]), errors > 0), np.arange(30))
    assert (found.error, found.effective_size) == pytest.approx((2, 30))


@pytest.mark.parametrize("kind", ["gaussian", "rare clicks", "money"])
def test_intervals_hold_the_truth_even_if_the_model_is_wrong(kind):
    """The model predicts nothing but 0, and users differ in how often they come."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        means = rng.uniform(0.2, 1.8, (60, 8)) * np.append(2, np.ones(7)) * (1 if kind == "gaussian" else 0.01)
        chances = rng.dirichlet(np.full(8, 5), 60)
        users = rng.choice(60, 3000, p=rng.dirichlet(np.full(60, 5)))
        items = (chances[users].cumsum(1) < rng.random((3000, 1))).sum(1).clip(max=7)
        rewards = means[users, items] + rng.normal(size=3000)
        if kind != "gaussian":
            rewards = (rng.random(3000) < means[users, items]) * (
                rng.exponential(size=3000) if kind == "money" else 1.0
            )
        found = correction(Judged(users, rewards, chances[users, items], items == 0), np.arange(60))
        covered.append(found.low <= means[:, 0].mean() <= found.high)
    # With only a handful of clicks among the matching rows, they err on the wide side.
    assert 0.92 <= np.mean(covered) <= (0.98 if kind == "gaussian" else 1)


def uniform_log(count=3000, items=4):
    rng = np.random.default_rng(0)
    means = 3 + rng.normal(size=(40, 1)) * rng.choice([-1, 1], items) + np.linspace(0, 1, items)
    who, what = rng.integers(40, size=count), rng.integers(items, size=count)
    return means, who, what, rng.normal(means[who, what])


@pytest.mark.usefixtures("few_sweeps")
def test_a_backtest_judges_its_own_offer_with_the_keywords_of_both_calls():
    means, who, what, rewards = uniform_log()
    seats = {0: 10, 1: 10, 2: 10, 3: 5, "new": 0}
    result = backtest(who, what, rewards, 0.25, capacities=seats, algorithm="lr_bayes", rank=2, excluded=(range(9), 3))
    assert result.low < means[result.offer.users, result.offer.items].mean() < result.high < result.low + 0.5
    assert result.logged == pytest.approx(rewards.mean()) and result.logged < result.low
    assert len(result.offer.users) == 35 and len(result.offer.prices) == 5
    assert all(user >= 9 for user, item in zip(result.offer.users, result.offer.items, strict=True) if item == 3)


def test_rows_that_judge_never_teach_and_those_with_no_propensity_never_judge(monkeypatch):
    _, who, what, rewards = uniform_log()
    taught, observe = [], Provider.observe
    monkeypatch.setattr(Provider, "observe", lambda *given, **more: taught.append(given[3]) or observe(*given, **more))
    result = backtest(who, what, rewards, [0.25, None, np.nan] * 1000, capacities=10, algorithm="cucb")
    assert result.observed.tolist() == rewards[::3].tolist()
    assert sorted([*taught[0], *result.observed]) == sorted(rewards)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"propensities": None}, "share at random"),
        ({"propensities": np.nan}, "share at random"),
        ({"propensities": 0}, "above 0"),
        ({"propensities": [0.5, 0.5]}, "one for each"),
        ({"propensities": np.where(np.arange(3000) < 30, 0.25, np.nan)}, "overlaps too little.*longer log"),
        ({"items": 9, "capacities": 5, "fill": True}, "could have shown only about"),
        ({"capacities": 0}, "Nobody would be offered"),
        ({"objective": "revenue"}, "takes no objective"),
    ],
)
def test_a_log_that_cannot_judge_is_refused(change, message):
    _, who, what, rewards = uniform_log()
    terms = {"propensities": 0.25, "capacities": 10, "algorithm": "cucb", "exploration": 9} | change
    with pytest.raises(InputError, match=message):
        backtest(who, what, rewards, **terms)


def test_calibration_groups_by_hand():
    predicted = np.tile([1.0, 3], 20)
    assert calibration(predicted, 2 * predicted).tolist() == [[1, 3], [2, 6], [0, 0]]


@pytest.mark.usefixtures("few_sweeps")
def test_from_offers_by_lot_to_a_backtest_on_the_command_line(ilap):
    means, who, what, rewards = uniform_log()
    log = pd.DataFrame({"user": who, "item": [f"<i>{each}" for each in what], "spend": rewards})
    log.to_csv("log.csv", index=False)
    assert "ilap offer --randomise" in ilap("backtest", "log.csv", "--capacities", 10, fails=True).err
    uniform = json.loads(ilap("backtest", "log.csv", "--capacities", 10, "--uniform", "--report", "page.html").out)
    items = [int(name[3:]) for name in uniform["offer"]["items"]]
    assert uniform["low"] < means[list(map(int, uniform["offer"]["users"])), items].mean() < uniform["high"]
    page = Path("page.html").read_text()
    assert page.count("data:image/png") == 2 and f"<b>{uniform['estimate']:.3g}</b>" in page

    for cells in (0.25, "25%"):
        log.assign(Propensity=cells).to_csv("log.csv", index=False)
        assert json.loads(ilap("backtest", "log.csv", "--capacities", 10).out) == uniform
    assert "would overrule" in ilap("backtest", "log.csv", "--capacities", 10, "--uniform", fails=True).err

    ilap("offer", "log.csv", "--capacities", 10, "--randomise", 0.2, "--output", "offers.csv")
    assert pd.read_csv("offers.csv")["propensity"].fillna(0).value_counts().to_dict() == {0: 32, 0.25: 8}
    assert len(ilap("offer", "log.csv", "--capacities", 10, "--previous", "offers.csv").out.splitlines()) == 41
    log.assign(propensity=4).to_csv("log.csv", index=False)
    assert "line 2: the propensity '4' must be" in ilap("backtest", "log.csv", "--capacities", 10, fails=True).err
