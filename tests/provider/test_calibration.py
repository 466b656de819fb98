"""Numbers that a business relies on: totals, outliers by item, changes in a rate, and the reserve price."""

import numpy as np
import pytest
from scipy.special import expit, logit

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.learning.bayes import sigmoid_scale
from ilap_torch.policies import Belief, GibbsModel, Policy


def sparse_log(rate, seed, users=600, items=20, count=20_000):
    """Pairs, the log odds of each, and whether it happened. Users and items differ, and about `rate` happen."""
    rng = np.random.default_rng(seed)
    who, what = rng.integers(users, size=count), rng.integers(items, size=count)
    odds = logit(rate) + 0.6 * rng.normal(size=users)[who] + 0.6 * rng.normal(size=items)[what]
    return rng, who, what, odds, rng.random(count) < expit(odds)


@pytest.mark.parametrize("rate", [0.002, *(pytest.param(each, marks=pytest.mark.slow) for each in (0.01, 0.1, 0.5))])
@pytest.mark.parametrize("likelihood", ["binary", "amount", "real", "purchase"])
def test_predictions_add_up_to_what_was_seen(likelihood, rate):
    rng, who, what, odds, happened = sparse_log(rate, seed=round(1000 * rate))
    provider = Provider(600, 20, rank=4, max_reward=1 if likelihood == "binary" else 100, likelihood=likelihood)
    if likelihood == "purchase":
        prices = rng.uniform(20, 80, len(who))
        seen = rng.random(len(who)) < expit(odds - (prices - 50) / 15)
        provider.observe_purchases(who, what, prices, seen)
        mean, deviation = provider.predict(who, what)
        predicted = expit((mean - prices) / sigmoid_scale(provider.noise**2, deviation**2))
    else:
        sizes = {"binary": 1, "amount": rng.lognormal(3, 0.4, len(who)), "real": 20}[likelihood]
        seen = happened * sizes + (likelihood == "real") * rng.normal(size=len(who))
        provider.observe(who, what, seen)
        predicted = provider.predict(who, what).mean
    # The level has a prior, which is worth a few sales.
    assert predicted.sum() == pytest.approx(seen.sum(), rel=0.02, abs=6 if likelihood == "purchase" else 1)


@pytest.mark.parametrize("rate", [0.03, 0.3])
def test_amounts_that_are_mostly_zero_are_predicted_better_than_by_their_mean(rate):
    rng, who, what, odds, happened = sparse_log(rate, seed=0)
    amounts, truth = happened * rng.lognormal(3, 0.5, len(who)), expit(odds) * np.exp(3.125)
    provider = Provider(600, 20, rank=4, max_reward=amounts.max())
    provider.observe(who[:15_000], what[:15_000], amounts[:15_000])
    errors = provider.predict(who[15_000:], what[15_000:]).mean - truth[15_000:]
    assert provider.likelihood == "amount"
    assert np.sqrt(np.mean(errors**2)) < 0.85 * truth.std()


@pytest.mark.parametrize(("chance", "price"), [(0.05, 300), (1, 2000)])
def test_a_dear_items_sales_are_no_outliers_but_a_typo_among_the_others_is(chance, price):
    rng = np.random.default_rng(0)
    items = np.arange(16_000) % 40
    rewards = (rng.random(16_000) < np.where(items == 0, chance, 0.3)) * np.where(items == 0, price, 20.0)
    rewards *= rng.uniform(0.9, 1.1, 16_000)
    rewards[1] = 500_000
    assert np.flatnonzero(~GibbsModel().are_usual(rewards, items)).tolist() == [1]
    provider = Provider(400, 40, rank=2, max_reward=price / 2)
    provider.observe(np.arange(16_000) // 40, items, rewards)
    assert provider.outliers.rewards.tolist() == [500_000]


@pytest.mark.parametrize(("before", "now"), [(0.3, 0.05), (0.3, 0.7), (0.3, 0.3)])
@pytest.mark.parametrize("size", [1, 20], ids=["clicks", "amounts"])
@pytest.mark.parametrize("daily", [200, pytest.param(10, marks=pytest.mark.slow)])
def test_a_change_of_rate_is_noticed_and_none_is_made_up(before, now, size, daily):
    rng = np.random.default_rng(0)
    provider = Provider(50, 4, rank=2, max_reward=2 * size - 1, likelihood="binary" if size == 1 else "amount")
    items = np.arange(4 * daily) % 4
    days = 3000 // daily
    for day in range(days):
        rates = np.array([before if day < 0.8 * days else now, 0.2, 0.3, 0.4])
        provider.observe(rng.integers(50, size=len(items)), items, size * (rng.random(len(items)) < rates[items]))
        provider.offer(1)
    assert provider.predict(range(50), 0).mean.mean() / size == pytest.approx(now, abs=0.06)
    assert (provider._bandit.policy.model.alarms() > 0) == (before != now)


@pytest.mark.parametrize("algorithm", ["bayes", "lr_bayes", "cx_bayes"])
def test_predicted_stars_stay_on_their_scale(algorithm):
    rng = np.random.default_rng(0)
    users, items = rng.normal(size=60), rng.normal(size=20)
    who, what = rng.integers(60, size=400), rng.integers(20, size=400)
    provider = Provider(60, 20, algorithm, item_features=items[:, None], max_reward=5)
    provider.observe(who, what, (3.5 + users[who] + items[what]).round().clip(1, 5))
    predicted = provider.predict(*np.indices((60, 20)).reshape(2, -1)).mean
    assert predicted.min() >= 0 and predicted.max() == 5


class Knowing(Policy):
    told: tuple = ()

    def believe(self):
        return Belief(self.history.scatter.new_tensor([self.told]))


def test_a_floor_is_a_reserve_price():
    """With a third bidder for each seat who offers the floor, the equilibrium is the same."""
    for seed in range(20):
        values = np.random.default_rng(seed).integers(1, 1000, (6, 3)) / 1024
        offer = Provider(6, 3, Knowing, told=values.tolist(), floor=0.6).offer(2)
        seller = np.where(np.eye(3).repeat(3, axis=0), 0.6, 0)
        expected = solve_market(np.vstack([values, seller]), 2)
        assert offer.prices == pytest.approx(expected.prices, abs=1e-6)
        kept = 6 - len(offer.users)
        assert values[offer.users, offer.items].sum() + 0.6 * kept == pytest.approx(expected.welfare)


def test_the_floor_is_for_each_seat_of_a_party():
    provider = Provider(2, 1, Knowing, told=[[0.9], [0.9]], floor=0.4)
    assert provider.offer(9, sizes=[2, 3]).users == [0]


def test_the_default_is_bayes_and_an_option_of_ilap_says_what_to_name():
    assert Provider(2, 2)._bandit.blueprint.recipe.stored()["algorithm"] == "bayes"
    with pytest.raises(InputError, match=r"bayes has no option 'gamma'.*algorithm='lr_ilap'"):
        Provider(2, 2, gamma=0.1)
