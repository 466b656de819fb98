"""`bayes` on the feedback that businesses have."""

import logging

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from ilap_torch import InputError, Provider
from ilap_torch.policies import Bayes, Feedback, GibbsModel, Problem
from ilap_torch.simulation import Group, MarketRule
from tests.support import dense, make_group, play


def bayes(users, items, **options):
    return Provider(users, items, "bayes", device="cpu", **options)


def predictions(provider):
    shape = len(provider.users), len(provider.items)
    users, items = np.indices(shape).reshape(2, -1)
    return [each.reshape(shape) for each in provider.predict(users, items)]


def tastes(rng, users, items, rank=3):
    """Of deviation about 1."""
    product = rng.normal(size=(users, rank)) @ rng.normal(size=(rank, items)) / rank**0.5
    return 0.7 * product + 0.5 * rng.normal(size=items) + 0.5 * rng.normal(size=(users, 1))


KINDS = {
    "real": (lambda z: 3 + 0.6 * z, lambda rng, mean: rng.normal(mean, 0.8), 5),
    "binary": (lambda z: expit(z - 1), lambda rng, mean: 1.0 * (rng.random(len(mean)) < mean), 1),
    "amount": (
        lambda z: 40 * np.exp(0.6 * z),
        lambda rng, mean: rng.gamma(2, mean / 2) * (rng.random(len(mean)) < 0.6) / 0.6,
        1000,
    ),
}


def logged(kind, seed=0, count=4000, shape=(100, 40)):
    rng, (link, draw, _) = np.random.default_rng(seed), KINDS[kind]
    means = link(tastes(rng, *shape))
    users, items = rng.integers(shape[0], size=count), rng.integers(shape[1], size=count)
    return means, (users, items, draw(rng, means[users, items]))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_reward_is_recognised_and_predicted_in_its_units(kind, caplog):
    covered, totals = [], []
    for seed in range(3):
        means, log = logged(kind, seed, 6000)
        provider = bayes(*means.shape, rank=3, max_reward=KINDS[kind][2])
        with caplog.at_level(logging.INFO, "ilap_torch"):
            provider.observe(*log)
        assert provider.likelihood == kind
        assert not provider.outliers.users
        mean, deviation = predictions(provider)
        covered.append(np.mean(np.abs(mean - means) < 1.645 * deviation))
        totals.append(mean.mean() / means.mean())
    assert caplog.text.count(f"likelihood {kind}") == 3
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)
    assert np.mean(totals) == pytest.approx(1, abs=0.05)


def test_the_likelihood_is_decided_again_as_rewards_come():
    provider, rng = bayes(30, 3, max_reward=100), np.random.default_rng(0)
    assert len(provider.offer(10).users) == 30
    seen = []
    for rewards in (np.zeros(150), rng.lognormal(3, 1, 150), rng.normal(5, 20, 1500)):
        provider.observe(np.arange(len(rewards)) % 30, rng.integers(3, size=len(rewards)), rewards)
        assert len(provider.offer(10).users) == 30
        seen.append((provider.likelihood, predictions(provider)[0].mean()))
    assert seen == [
        ("binary", pytest.approx(0, abs=0.03)),
        ("amount", pytest.approx(np.exp(3.5) / 2, rel=0.3)),
        ("real", pytest.approx(7, abs=4)),
    ]


def test_zeros_count_where_they_follow_the_item():
    """One item sells seldom but dearly, which its rewards other than zero would not show."""
    rng = np.random.default_rng(0)
    chances, sizes = np.array([0.05, 0.6, 0.3, 0.3]), np.array([100, 20, 30, 10])
    users, items = rng.integers(50, size=8000), rng.integers(4, size=8000)
    provider = bayes(50, 4, max_reward=500)
    provider.observe(users, items, (rng.random(8000) < chances[items]) * rng.gamma(3, sizes[items] / 3))
    assert predictions(provider)[0].mean(0) == pytest.approx(chances * sizes, rel=0.2)


def test_variance_makes_no_amount_greater_than_the_scale():
    rng = np.random.default_rng(0)
    features = {"user_features": rng.normal(size=(12, 2)), "item_features": rng.normal(size=(8, 2))}
    provider = bayes(12, 8, rank=2, likelihood="amount", max_reward=50, **features)
    assert max(predictions(provider)[0].max(), provider.offer(1).prices.max()) <= 50


def test_instances_with_different_links_share_a_batch():
    def scores(kinds, instances):
        policy = Bayes(Problem(30, 10, 2, instances=instances, dtype=torch.float64))
        logs = [logged(kind, count=600, shape=(30, 10))[1] for kind in kinds]
        for half in (slice(500), slice(500, 600)):
            scaled = zip(logs, [KINDS[kind][2] for kind in kinds], strict=True)
            policy.observe(
                [Feedback(users, items, rewards / top).some(half) for (users, items, rewards), top in scaled]
            )
            values = dense(policy.explorer.scores(policy.believe()))
            policy.model.end_round()
        return values.numpy()

    alone = np.concatenate([scores([kind], [number]) for number, kind in enumerate(KINDS)])
    assert scores(list(KINDS), range(3)) == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "typo"), [("real", 44), ("real", -99), ("real", 1e12), ("binary", 11), ("amount", 1e7)]
)
@pytest.mark.parametrize("step", [7, 5000])
@pytest.mark.slow
def test_outliers_move_nothing_and_are_pointed_out(kind, typo, step, caplog):
    """Even the first reward of all, which nothing can be compared with when it comes."""
    means, (users, items, rewards) = logged(kind, count=1400, shape=(60, 20))
    wrong = np.arange(1400) % 200 == (0 if typo < 1e9 or step > 7 else 200)
    clean, dirty = (bayes(*means.shape, max_reward=KINDS[kind][2]) for _ in range(2))
    clean.observe(users[~wrong], items[~wrong], rewards[~wrong])
    for first in range(0, 1400, step):
        dirty.observe(*(each[first : first + step] for each in (users, items, np.where(wrong, typo, rewards))))
    expected, offer = clean.offer(2), dirty.offer(2)
    assert (offer.users, offer.items) == (expected.users, expected.items)
    assert offer.prices == pytest.approx(expected.prices, rel=1e-3, abs=1e-3)
    assert (dirty.outliers.users, dirty.outliers.rewards) == (
        users[wrong].tolist(),
        pytest.approx([typo] * wrong.sum()),
    )
    assert (f"outliers, such as {typo:g}" in caplog.text) == wrong.any()
    assert (GibbsModel().are_usual(np.where(wrong, typo, rewards), items) == ~wrong).all()


def test_rewards_that_were_held_back_count_once_they_are_common():
    provider, rng = bayes(10, 2), np.random.default_rng(0)
    provider.observe(np.arange(300) % 10, [0] * 300, rng.normal(0.5, 0.1, 300))
    provider.observe([3], [1], [9.0])
    assert provider.outliers[:2] == ([3], [1])
    provider.observe(np.arange(99) % 10, [1] * 99, rng.normal(9, 0.1, 99))
    assert provider.outliers.users == []
    assert provider.predict(3, [0, 1]).mean == pytest.approx([0.5, 9], rel=0.1)


def changing(side, rng):
    """A log in which the first user or item turns into its opposite for the last tenth of the time."""
    own, others = rng.normal(size=(2, 40, 2))
    own[0] = 1.5, -1
    before = 0.5 + 0.1 * own @ others.T
    after = np.vstack([1 - before[:1], before[1:]])
    before, after = (before, after) if side == "user" else (before.T, after.T)
    times = np.repeat(np.arange(40), 400)
    users, items = rng.integers(40, size=(2, len(times)))
    means = np.where(times < 36, before[users, items], after[users, items])
    return after, (users, items, means + 0.05 * rng.normal(size=len(times))), times


@pytest.mark.parametrize("side", ["user", "item"])
@pytest.mark.slow
def test_a_change_is_relearnt_live_and_from_a_shuffled_log_with_times(side):
    rng = np.random.default_rng(0)
    after, log, times = changing(side, rng)
    live, replayed, blind = (bayes(40, 40, rank=3) for _ in range(3))
    for time in range(40):
        live.observe(*(each[times == time] for each in log))
        live.offer(1)
    order = rng.permutation(len(times))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(times[order], "D")
    replayed.observe(*(each[order] for each in log), times=dates)
    blind.observe(*log)
    errors = [np.abs(predictions(each)[0] - after) for each in (live, replayed, blind)]
    changed = [(each if side == "user" else each.T)[0].mean() for each in errors]
    assert max(changed[:2]) < 0.04 < 0.2 < changed[2]
    assert max(np.median(each) for each in errors) < 0.015
    assert live._bandit.policy.history.pair_counts.sum() == len(times)


def test_lr_bayes_goes_by_the_times_only_when_it_relearns():
    steps = np.arange(2400)
    rewards = np.where((steps % 4 == 0) & (steps < 1200), 0.9, 0.2) + np.random.default_rng(0).normal(0, 0.05, 2400)
    for relearning, expected in ((True, 0.2), (False, 0.55)):
        provider = Provider(5, 4, "lr_bayes", relearning=relearning, device="cpu")
        provider.observe(steps % 5, steps % 4, rewards, times=steps)
        assert provider.predict(range(5), 0).mean == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_still_market_forgets_next_to_nothing(kind):
    means, log = logged(kind, count=12_000)
    provider = bayes(*means.shape, rank=3, max_reward=KINDS[kind][2])
    provider.observe(*log, times=np.arange(12_000))
    assert provider._bandit.policy.history.pair_weights.sum() > 0.97 * 12_000


@pytest.mark.parametrize("noise", [0.2, None])
@pytest.mark.slow
def test_wild_rewards_leave_the_estimate_bounded(noise):
    """Unscreened typos set off false alarms, which leave rows with little past to hold them in place."""
    worlds = make_group("cucb", (200, 50), 5, 5, MarketRule(dynamic=True, activity=0.5)).environments
    for world in worlds:
        world.typos = 0.01
    group = Group(Bayes(Problem(200, 50, 5, noise, instances=range(5)), **{"screening": False}), worlds)
    group.warm_start(0.06)
    assert play(group, 50).error.max() < 0.7


def test_the_bonus_goes_by_the_evidence_and_not_by_the_round():
    _, log = logged("real")
    policy = Bayes(Problem(100, 40, 3))
    policy.observe([Feedback(log[0], log[1], log[2] / 5)])
    belief = policy.believe()
    first, policy.model.round = dense(policy.explorer.scores(belief)), 1000
    assert dense(policy.explorer.scores(belief)).equal(first)
    assert (first > dense(belief.mean)).all()


@pytest.mark.parametrize(("residual", "share"), [(0, 1), (1e6, 0.5)])
def test_only_variance_about_the_factors_takes_a_bonus_all_the_way_to_the_top(residual, share):
    _, log = logged("real", count=2000)
    policy = Bayes(Problem(100, 40, 3), **{"exploration": 1e6})
    policy.observe([Feedback(log[0], log[1], log[2] / 5)])
    belief = policy.believe()
    belief.posterior.residual.fill_(residual)
    [scores], [mean], [top] = policy.explorer.scores(belief), dense(belief.mean), policy.model.reward_ceilings()
    formula = scores.formula._replace(item_bonus=None).of
    low = mean < 0.6
    assert formula(mean.clone(), torch.ones_like(mean))[low] == pytest.approx(mean[low] + share * (top - mean[low]))


@pytest.mark.parametrize("algorithm", ["bayes", "cx_bayes", "lr_bayes"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_good_first_item_does_not_hide_a_better_one(algorithm, seed):
    rng, means = np.random.default_rng(seed), np.roll([0.8, 0.3, 0.95, 0.4], seed)
    provider = Provider(20, 4, algorithm, item_features=np.eye(4), seed=seed, device="cpu")
    provider.observe(range(20), [seed] * 20, 0.8 + 0.05 * rng.normal(size=20))
    for _ in range(100):
        offer = provider.offer(20)
        provider.observe(offer.users, offer.items, means[offer.items] + 0.05 * rng.normal(size=20))
    assert offer.items.count(means.argmax()) >= 18


def people(rng, count):
    """Age, a cuisine, a date and a useless number. A missing age tells something too."""
    frame = pd.DataFrame(
        {
            "age": rng.normal(4e7, 1e7, count),
            "likes": rng.choice(["thai", "greek", "sushi"], count),
            "joined": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(rng.integers(1000, size=count), "D"),
            "shoe": rng.normal(0, 1e-9, count),
        },
        index=[f"u{number}" for number in range(count)],
    )
    frame.loc[rng.random(count) < 0.2, "age"] = np.nan
    age, days = ((frame.age - 4e7) / 1e7).fillna(1.5), (frame.joined - frame.joined.min()).dt.days
    columns = [0.1 * age, 0.3 * (frame.likes == "thai"), (days - 500) / 3000]
    return frame, 0.5 + np.column_stack(columns)


@pytest.mark.parametrize("form", ["frame", "rows", "mapping"])
@pytest.mark.slow
def test_newcomers_start_from_those_like_them_even_after_loading(form, tmp_path):
    rng = np.random.default_rng(0)
    frame, means = people(rng, 700)
    known, later = frame.iloc[:600], frame.iloc[600:]
    provider = bayes(list(known.index), 3, user_features=known.iloc[::-1])
    users, items = np.indices((600, 3)).reshape(2, -1)
    provider.observe(known.index[users], items, means[users, items] + 0.05 * rng.normal(size=1800))
    provider.offer(50)
    provider.save(tmp_path / "provider")
    loaded = Provider.load(tmp_path / "provider", "cpu")
    given = {"frame": later.iloc[::-1, ::-1], "rows": later.to_numpy().tolist(), "mapping": later.to_dict("index")}
    for each in (provider, loaded):
        each.add_users(list(later.index), given[form])
        each.add_users(["unknown"])
    users, items = np.indices((100, 3)).reshape(2, -1)
    mean = loaded.predict(later.index[users], items).mean
    assert np.sqrt(np.mean((mean - means[600:].ravel()) ** 2)) < 0.2 * means.std()
    assert loaded.offer(50).users == provider.offer(50).users


def test_a_category_that_comes_later_is_learnt():
    provider, rng = bayes(20, []), np.random.default_rng(0)
    provider.add_items(["a", "b"], {"a": {"food": "thai"}, "b": {"food": "thai"}})
    provider.offer(1)
    provider.add_items(list("cdefg"), pd.DataFrame({"food": ["thai", *["greek"] * 4]}))
    users, items = np.tile(np.indices((20, 6)).reshape(2, -1), 2)
    provider.observe(users, np.array(provider.items)[items], np.where(items < 3, 0.3, 0.8) + rng.normal(0, 0.05, 240))
    assert provider.predict(0, "g").mean == pytest.approx(0.8, abs=0.08)


@pytest.mark.slow
def test_useless_features_cost_next_to_nothing():
    errors = np.zeros(2)
    for seed in range(3):
        (means, log), rng = logged("real", seed, 2500), np.random.default_rng(100 + seed)
        junk = {"user_features": rng.normal(size=(100, 10)), "item_features": rng.normal(size=(40, 10))}
        for place, features in enumerate(({}, junk)):
            provider = bayes(*means.shape, rank=5, max_reward=5, **features)
            provider.observe(*log)
            errors[place] += np.sqrt(np.mean((predictions(provider)[0] - means) ** 2))
    assert errors[1] < 1.03 * errors[0]


def test_many_and_dependent_features_are_taken(monkeypatch):
    monkeypatch.setattr("ilap_torch.policies.models._features._MOST_FEATURES", 8)
    rng = np.random.default_rng(0)
    appeal = rng.random(60)
    provider = bayes(10, 60, item_features=np.outer(appeal, rng.normal(size=30)))
    users, items = np.indices((10, 50)).reshape(2, -1)
    provider.observe(users, items, appeal[items] + 0.05 * rng.normal(size=500))
    assert provider.predict(0, range(50, 60)).mean == pytest.approx(appeal[50:], abs=0.08)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.observe(["a", "b"], [0, 1], [1, 3]), "position 1 is 3, but likelihood=binary"),
        (lambda p: p.observe(["a", "b"], [0, 1], [1, 3], times=[2, 1]), "position 1 is 3"),
        (lambda p: p.observe(["a", "b"], [0, 1], [1, 0], times=[1]), "2 rewards and 1 times"),
        (lambda p: p.observe(["a", "b"], [0, 1], [1, 0], times=[1, None]), "position 1 is missing"),
        (lambda p: p.observe(["a", "b"], [0, 1], [1, 0], times=["noon", "dusk"]), "numbers, dates"),
        (lambda p: p.add_users(["c"], {"d": [1, "x"]}), "Unknown user 'd'"),
        (lambda p: p.add_users(["c"], [[1]]), "2 features each"),
        (lambda p: p.add_users(["c"], [[1, "x"], [2, "y"]]), "each of 1 users"),
        (lambda p: p.add_users(["c"], [["old", "x"]]), "'age' holds numbers"),
        (lambda p: p.add_users(["c"], [[np.inf, "x"]]), "'age' is infinite"),
        (lambda p: p.add_users(["c"], {"c": {"height": 2}}), "Unknown user feature 'height'"),
        (lambda p: p.add_users(["c"], pd.DataFrame({"age": [1, 2]}, ["c", "c"])), "user features has 'c' twice"),
        (lambda p: p.add_items([2], {2: {"opened": "2024-02-30"}}), "no real date"),
    ],
)
def test_a_refused_call_changes_nothing(call, message):
    features = pd.DataFrame({"age": [30, 40], "town": ["x", None]}, ["a", "b"])
    touched, untouched = (bayes(["a", "b"], 2, user_features=features, likelihood="binary") for _ in range(2))
    with pytest.raises(InputError, match=message):
        call(touched)
    for each in (touched, untouched):
        each.observe(["a", "b"], [0, 1], [1, 0])
    assert touched.users == untouched.users
    assert touched.predict("a", touched.items).mean.tolist() == untouched.predict("a", untouched.items).mean.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"likelihood": "poisson"}, "auto, real, binary, amount"),
        ({"item_features": {5: [1.0]}}, "Unknown item 5"),
        ({"item_features": [[1, 2], [3]]}, "differ in length"),
        ({"user_features": "people.csv"}, "a matrix, a frame or a mapping"),
        ({"algorithm": "lr_bayes", "user_features": np.eye(2)}, "choose bayes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Provider(**{"users": 2, "items": 2, "algorithm": "bayes"} | arguments)


def test_small_counts_are_not_taken_for_amounts():
    rng, provider = np.random.default_rng(0), bayes(50, 20, max_reward=10)
    provider.observe(*np.indices((50, 20)).reshape(2, -1), rng.poisson(rng.lognormal(0.5, 0.8, 1000)))
    assert provider.likelihood == "real"


@pytest.mark.parametrize(("items", "step"), [(2, 6000), (2, 200), (20, 6000), (20, 500)])
def test_steady_refunds_of_one_item_count_and_typos_still_do_not(items, step, tmp_path):
    rng, provider = np.random.default_rng(0), bayes(50, items)
    users, what = rng.integers(50, size=6000), rng.integers(items, size=6000)
    rewards = np.where((what == 0) & (rng.random(6000) < 0.1), -rng.uniform(6, 10, 6000), rng.normal(0.6, 0.1, 6000))
    typo = np.arange(6000) % 200 == 7
    for first in range(0, 6000, step):
        provider.observe(*(each[first : first + step] for each in (users, what, np.where(typo, 6.6, rewards))))
        provider.offer(5)
        provider.save(tmp_path / "provider")
        provider = Provider.load(tmp_path / "provider", "cpu")
    assert provider.outliers.rewards.tolist() == [6.6] * 30
    assert predictions(provider)[0].mean(0)[:2] == pytest.approx([rewards[what == k].mean() for k in (0, 1)], abs=0.25)


def test_refunds_among_clicks_count_but_a_common_code_does_not():
    rng = np.random.default_rng(0)
    for odd, likelihood, left_out in ((-1, "real", 0), (-99, "binary", 45)):
        provider = bayes(10, 2)
        provider.observe(np.arange(1000) % 10, 0, np.where(np.arange(1000) < 45, odd, rng.random(1000) < 0.5))
        assert (provider.likelihood, len(provider.outliers.users)) == (likelihood, left_out)


@pytest.mark.parametrize("kind", ["real", "amount"])
def test_a_reward_a_little_below_zero_is_kept_and_one_far_below_gets_fitting_advice(kind, caplog):
    rng, provider = np.random.default_rng(0), bayes(10, 2, max_reward=5)
    usual = rng.normal(4.5, 0.1, 500) if kind == "real" else rng.lognormal(0, 1, 500)
    provider.observe(np.arange(502) % 10, 0, [*usual, -0.2, -40])
    assert (provider.likelihood, provider.outliers.rewards.tolist()) == (kind, [-40])
    assert "screening" in caplog.text and "raise the top" not in caplog.text


@pytest.mark.parametrize("outcome", [0, 1])
def test_two_like_clicks_leave_an_untried_item_uncertain(outcome):
    provider = bayes(100, 5, likelihood="binary")
    provider.observe([0, 1], 0, [outcome] * 2)
    [mean], [deviation] = provider.predict(99, 4)
    assert 0.5 < abs(1 - outcome - mean) < 0.9 and deviation > 0.05
