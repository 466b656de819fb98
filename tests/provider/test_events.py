"""Events that come late, twice or wrong, and users and items that go."""

import io
import zipfile
from itertools import pairwise
from uuid import UUID

import numpy as np
import pandas as pd
import pytest

from ilap_torch import InputError, Provider
from ilap_torch.policies import ALGORITHMS, GibbsModel
from tests.project.test_formats import Counting

every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
FEATURES = np.c_[np.ones(5), np.random.default_rng(0).normal(size=(5, 2))]


def market(algorithm="bayes", users=8, items=5, **options):
    features = {"item_features": FEATURES[:items] if isinstance(items, int) else FEATURES[items]}
    return Provider(users, items, algorithm, device="cpu", **features if str(algorithm)[:2] == "cx" else {}, **options)


def predictions(provider):
    users, items = np.indices((len(provider.users), len(provider.items))).reshape(2, -1)
    found = provider.predict(np.array(provider.users, object)[users], np.array(provider.items, object)[items])
    return np.reshape(found, (2, len(provider.users), -1))


def reloaded(provider, **options):
    provider.save(file := io.BytesIO())
    file.seek(0)
    return Provider.load(file, "cpu", **options)


def stored_bytes(provider):
    provider.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def some_log(count=150, seed=0):
    rng = np.random.default_rng(seed)
    users, items = rng.integers(8, size=count), rng.integers(5, size=count)
    return users, items, 0.3 + 0.1 * items + 0.02 * users + 0.05 * rng.normal(size=count)


def with_a_change(kind, rng, count=1500):
    """Item 0 turns from the worst into the best half of the way through."""
    users, items, times = rng.integers(20, size=count), rng.integers(4, size=count), rng.integers(12, size=count)
    means = np.where((items == 0) & (times >= 6), 0.85, 0.15 + 0.15 * items)
    numbers = {"rewards": means + 0.1 * rng.normal(size=count)}
    if kind == "purchases":
        numbers = {"prices": (prices := rng.random(count)), "bought": numbers["rewards"] >= prices}
    elif kind == "clicks":
        numbers = {"rewards": 1.0 * (rng.random(count) < means)}
    return pd.DataFrame({"user_ids": users, "item_ids": items, **numbers, "times": times, "event_ids": range(count)})


def deliver(provider, log):
    (provider.observe_purchases if "prices" in log else provider.observe)(**log.to_dict("list"))


@pytest.mark.parametrize(("kind", "seed"), [("ratings", 0), ("ratings", 1), ("clicks", 2), ("purchases", 3)])
@pytest.mark.slow
def test_a_log_shuffled_repeated_and_in_any_batches_gives_the_same_predictions(kind, seed):
    rng = np.random.default_rng(seed)
    log, whole, untidy = with_a_change(kind, rng), market(users=20, items=4), market(users=20, items=4)
    deliver(whole, log.sort_values("times"))
    log = pd.concat([log, log.sample(frac=0.5, random_state=rng)]).sample(frac=1, random_state=rng)
    edges = np.unique([0, 1, 2, *rng.integers(len(log), size=8), len(log)])
    for start, end in pairwise(edges):
        deliver(untidy, log.iloc[start:end])
        if rng.random() < 0.5:
            untidy.offer(5)
        untidy = reloaded(untidy) if rng.random() < 0.2 else untidy
    (expected, deviation), found = predictions(whole), predictions(untidy)[0]
    assert np.abs((found - expected) / deviation).mean() < 0.5 and np.abs((found - expected) / deviation).max() < 2
    assert found.mean(0) == pytest.approx([0.85, 0.3, 0.45, 0.6], abs=0.08)


def test_an_alarm_at_failures_that_come_late_is_withdrawn():
    rng, (users, items), delay = np.random.default_rng(0), np.indices((100, 2)).reshape(2, -1), 3
    clicked, provider, alarms = rng.random((8, 200)) < np.array([0.3, 0.6])[items], market(users=100, items=2), 0
    for today in range(8 + delay):
        for day, outcome in ((today, True), (today - delay, False)):
            if 0 <= day < 8:
                provider.observe(users[these := clicked[day] == outcome], items[these], clicked[day, these], times=day)
        provider.offer(100)
        alarms += provider._bandit.policy.model.alarms()
    assert alarms and provider._bandit.policy.history.pair_weights.sum() == clicked.size
    assert predictions(provider)[0].mean(0) == pytest.approx([clicked[:, items == k].mean() for k in (0, 1)], abs=0.02)


def test_failures_that_are_always_late_are_never_a_change(monkeypatch):
    monkeypatch.setattr("ilap_torch.provider._timeline._STEPS", 8)
    rng, (users, items) = np.random.default_rng(0), np.indices((100, 2)).reshape(2, -1)
    clicked, provider = rng.random((14, 200)) < np.array([0.3, 0.6])[items], market(users=100, items=2)
    for today in range(14):
        for day, outcome in ((today, True), (today - 1, False))[: 1 + bool(today)]:
            provider.observe(users[these := clicked[day] == outcome], items[these], clicked[day, these], times=day)
        if today >= 10:
            provider.offer(100)
            provider = reloaded(provider)
        if today >= 11:
            assert predictions(provider)[0].mean(0) == pytest.approx([0.3, 0.6], abs=0.05)


@pytest.mark.parametrize("spell", [lambda days: days, lambda days: np.datetime64("2026-01-01") + days])
def test_a_backfill_overrules_nothing_even_after_saving(spell):
    log, provider = with_a_change("ratings", np.random.default_rng(0)).drop(columns="event_ids"), market("bayes", 20, 4)
    for part in (log[log.times >= 6], log[log.times < 6][:100], log[log.times < 6][100:]):
        provider.observe(part.user_ids, part.item_ids, part.rewards, times=spell(part.times.to_numpy()))
        provider.offer(5)
        provider = reloaded(provider)
        assert predictions(provider)[0].mean(0) == pytest.approx([0.85, 0.3, 0.45, 0.6], abs=0.04)


def test_a_date_and_its_seconds_since_1970_are_one_time():
    provider = market()
    provider.observe(0, 0, 0.5, times="1970-01-02T01:00+01:00", event_ids="a")
    provider.offer(1)
    provider.observe(0, 0, 0.5, times=86_400, event_ids="a")
    assert provider._bandit.timeline.is_settled


def test_a_log_without_ids_stays_short_and_loses_nothing(monkeypatch):
    monkeypatch.setattr("ilap_torch.provider._timeline._LONG", 100)
    log, provider = with_a_change("ratings", np.random.default_rng(0), 3000), market(users=20, items=4)
    for _, day in log.drop(columns="event_ids").groupby("times"):
        deliver(provider, day)
        provider.offer(5)
    assert len(provider._bandit.timeline.log) < 1500 and provider._bandit.policy.history.pair_counts.sum() == 3000
    assert predictions(provider)[0].mean(0) == pytest.approx([0.85, 0.3, 0.45, 0.6], abs=0.04)


@every_algorithm
def test_events_are_kept_only_for_those_who_need_them(algorithm):
    provider = market(algorithm)
    provider.observe(*some_log(), times=None if algorithm == "bayes" else range(150))
    assert provider._bandit.timeline is None


@pytest.mark.parametrize("algorithm", [*ALGORITHMS, Counting])
@pytest.mark.usefixtures("few_sweeps")
def test_retracting_and_correcting_leave_no_trace(algorithm):
    """Before, between and after rewards with no ids."""
    (users, items, rewards), ids = some_log(), [UUID(int=k) if k % 2 else f"event {k}" for k in range(150)]
    clean, untidy = market(algorithm), market(algorithm)
    wrong = np.where(np.arange(150) % 10 == 5, rewards + 0.5, rewards)
    for provider, typed in ((clean, rewards), (untidy, wrong)):
        provider.observe(users[:5], items[:5], rewards[:5])
        provider.observe(users[5:], items[5:], typed[5:], event_ids=ids[5:])
        provider.observe(0, 0, 0.3)
    untidy.observe(1, [1, 2], [1.9, 0.0], event_ids=["a slip", 7])
    assert b"a slip" in stored_bytes(untidy)
    untidy = reloaded(untidy, algorithm=Counting)
    untidy.retract([7, "a slip", 7])
    untidy.observe(users[5:], items[5:], rewards[5:], event_ids=ids[5:])
    assert b"a slip" not in stored_bytes(untidy)
    assert predictions(untidy)[0] == pytest.approx(predictions(clean)[0], abs=1e-4)
    assert untidy.noise == pytest.approx(clean.noise, rel=1e-3)


@every_algorithm
@pytest.mark.usefixtures("few_sweeps")
def test_a_redelivery_changes_nothing(algorithm):
    once, twice, offers = market(algorithm), market(algorithm), []
    for provider in (once, twice):
        provider.observe(*some_log(), times=range(150), event_ids=range(150))
        provider.offer(1)
    twice.observe(*(np.tile(each[:70], 2) for each in some_log()), event_ids=np.tile(np.arange(70), 2))
    offers = [provider.offer(2) for provider in (once, twice)]
    assert offers[0].items == offers[1].items and offers[0].prices.tolist() == offers[1].prices.tolist()


def test_of_two_events_with_one_id_the_later_stands():
    provider = market("cucb", gamma=1e-6)
    provider.observe(0, 0, np.ma.array([0.2, 0.8, 0.4], mask=[0, 0, 1]), event_ids=["a", "a", "a"])
    assert provider.predict(0, 0).mean == pytest.approx(0.8)


def test_retracting_what_set_off_an_alarm_brings_the_past_back():
    provider, (users, items, rewards) = market(), some_log(600)
    provider.observe(users, items, rewards)
    provider.offer(2)
    provider.observe(np.arange(40) % 8, 0, np.full(40, 0.95), event_ids=range(40))
    assert provider.predict(range(8), 0).mean.mean() == pytest.approx(0.95, abs=0.05)
    provider.add_users([8])
    provider.retract(range(40))
    assert provider.predict(0, 0).mean == pytest.approx(0.3, abs=0.03)
    assert provider._bandit.policy.history.pair_weights.sum() == 600 and provider._bandit.policy.model.round == 1


@pytest.mark.usefixtures("few_sweeps")
def test_a_second_change_to_the_last_day_learns_only_that_day_again(monkeypatch):
    provider, steps = market(), []
    provider.observe(*some_log(), times=np.arange(150) // 15, event_ids=range(150))
    monkeypatch.setattr("ilap_torch.policies.GibbsModel.replay", recording(GibbsModel.replay, steps))
    for event in (149, 148):
        provider.offer(1)
        provider.retract(event)
    provider.offer(1)
    assert steps == [10, 9, 1, 1] and provider._bandit.policy.history.pair_counts.sum() == 148


def recording(replay, steps):
    return lambda policy, batches: (steps.append(len(batches)), replay(policy, batches))


def test_ir_remembers_whom_it_turned_away():
    provider = market("lr_ir")
    provider.observe([0, 1], 0, [0.9, 0.8], event_ids=[1, 2])
    served = len(provider.offer(1).users)
    provider.retract(2)
    assert provider._bandit.policy.model.with_zeros.pair_counts.sum() == 1 + 8 - served
    assert provider._bandit.policy.model.with_zeros.pair_sums.sum() == pytest.approx(0.9)


@every_algorithm
@pytest.mark.parametrize("with_ids", [False, True])
@pytest.mark.usefixtures("few_sweeps")
def test_after_a_removal_it_is_as_if_they_had_never_been(algorithm, with_ids):
    (users, items, rewards), names = some_log(), [f"diner {k}" for k in range(7)]
    names.insert(2, "forget me")
    kept, ids = (users != 2) & (items != 1), np.char.add(np.take(names, users), np.arange(150).astype(str))
    full, never = (
        market(algorithm, names, noise=0.05),
        market(algorithm, names[:2] + names[3:], [0, 2, 3, 4], noise=0.05),
    )
    for provider, rows in ((full, kept | True), (never, kept)):
        log = np.take(names, users[rows]), items[rows], np.where(users == 2, 0.123456789, rewards)[rows]
        provider.observe(*log, event_ids=ids[rows] if with_ids else None)
    full.predict("forget me", 0)
    full.remove_users("forget me")
    full.remove_items([1])
    assert (full.users, full.items) == (never.users, never.items)
    for trace in (b"forget me", np.float64(0.123456789).tobytes(), np.float32(0.123456789).tobytes()):
        assert trace not in stored_bytes(full)
    assert predictions(reloaded(full))[0] == pytest.approx(predictions(never)[0], abs=1e-4)
    full.add_users(["forget me"])
    assert "forget me" in full.offer(9, {"forget me": 4}, repeats=False, fill=full._bandit.policy.explorer.clears).users


def test_a_removal_takes_features_outliers_and_the_likelihood_along():
    towns = pd.DataFrame({"town": ["Oslo", "Oslo", "Rome", "Rome", "Atlantis"]})
    provider, rng = market(users=5, user_features=towns, max_reward=5), np.random.default_rng(0)
    provider.observe(np.arange(400) % 4, np.arange(400) % 5, rng.random(400) < 0.5)
    provider.observe(4, range(5), [2, 3, 4, 5, 4400])
    assert (provider.likelihood, provider.outliers.users) == ("real", [4])
    provider.remove_users(4)
    assert (provider.likelihood, provider.outliers.users) == ("binary", [])
    assert b"Atlantis" not in stored_bytes(provider)


def test_few_rewards_are_not_lost_when_a_removal_leaves_them():
    provider, (users, items, rewards) = market(), some_log()
    provider.observe(users, items, rewards)
    provider.remove_users(range(1, 8))
    provider.observe(0, 0, 0.3)
    assert provider._bandit.policy.history.pair_counts.sum() == (users == 0).sum() + 1


def test_an_initial_estimate_and_encoded_features_follow_a_removal():
    provider = market("cucb", 2, 2, initial_estimate=[[0.1, 0.2], [0.3, 0.4]])
    provider.remove_users(0)
    provider.remove_items(0)
    assert reloaded(provider).predict(1, 1).mean == pytest.approx(0.4)
    provider = Provider(2, 3, "cx_ilap", item_features=pd.DataFrame({"food": ["thai", "thai", "greek"]}))
    provider.remove_items(2)
    assert len(reloaded(provider).offer(1).users) == 2


@every_algorithm
@pytest.mark.usefixtures("few_sweeps")
def test_everybody_and_everything_may_go(algorithm):
    provider = market(algorithm)
    provider.observe(0, 0, 0.5)
    provider.observe(*some_log(), event_ids=range(150))
    provider.remove_users(provider.users)
    provider.remove_items(provider.items)
    provider = reloaded(provider)
    assert provider.offer(1).users == []
    provider.add_users(["new"])
    provider.add_items(["bar"], FEATURES[:1] if algorithm[:2] == "cx" else None)
    provider.observe("new", "bar", 0.7, event_ids=0)
    assert provider.offer(1).users == ["new"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.retract([0, "absent"]), "Unknown event 'absent'"),
        (lambda p: p.retract([0, None]), "event id must be"),
        (lambda p: p.remove_users([0, 99]), "Unknown user 99"),
        (lambda p: p.remove_items("0"), "type differs from 0"),
        (lambda p: p.observe([0, 1], 0, [1, 1], event_ids=0), "2 rewards and 1 event ids"),
        (lambda p: p.observe([0], [0, 1], [1, 1]), "1 user ids and 2 item ids"),
        (lambda p: p.observe([0, 1], [0, 1], 1), "and 1 rewards"),
        (lambda p: p.observe(0, 0, [1, np.nan], event_ids=[0, 1]), "position 1 is nan"),
        (lambda p: p.observe(0, 0, [1, 1], event_ids=[0, np.nan]), "event id must be"),
        (lambda p: p.observe(0, 0, [1, 1], times=[0, np.inf], event_ids=[0, 1]), "infinite"),
        (lambda p: p.observe_purchases(0, 0, 0.5, True), "cannot mix"),
        (lambda p: p.pacer(1, 0), "expected"),
        (lambda p: p.pacer({9: 1}, 5), "Unknown item 9"),
        (lambda p: p.save(io.StringIO()), "'wb'"),
        (lambda p: p.load(io.BytesIO()), "seek"),
    ],
)
@pytest.mark.usefixtures("few_sweeps")
def test_a_refused_call_changes_nothing(call, message):
    touched, untouched = market(), market()
    for provider in (touched, untouched):
        provider.observe(*some_log(20), event_ids=range(20))
    with pytest.raises(InputError, match=message):
        call(touched)
    assert predictions(touched).tolist() == predictions(untouched).tolist()


@pytest.mark.usefixtures("few_sweeps")
def test_learning_that_is_interrupted_counts_nothing_twice(monkeypatch):
    provider = market()
    provider.observe(*some_log(), times=range(150))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ilap_torch.policies.GibbsModel._posterior", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        provider.offer(1)
    assert provider._bandit.policy.history.pair_counts.sum() == 150


def test_saving_follows_a_link_and_keeps_uuids(tmp_path):
    (tmp_path / "current").symlink_to("first")
    Provider([UUID(int=1), UUID(int=1).hex], [UUID(int=2)]).save(tmp_path / "current")
    provider = Provider.load(tmp_path / "first")
    assert (tmp_path / "current").is_symlink() and provider.users == [UUID(int=1), UUID(int=1).hex]
    with pytest.raises(InputError, match="type differs from UUID"):
        provider.predict(UUID(int=1), str(UUID(int=2)))


def any_calls(algorithm, seed, calls=40):
    """Random calls, beside a plain dictionary of the events that should stand."""
    rng, buying, events = np.random.default_rng(seed), algorithm == "purchases", {}
    provider = market("bayes" if buying else algorithm, 4, 3, **{"user_features": np.eye(4)[:, :2]} if buying else {})
    retracted = {}
    for call in range(calls):
        kind = rng.choice(["observe"] * 4 + ["retract", "remove", "add", "offer", "pacer", "save"])
        if kind == "observe" and provider.users and provider.items:
            users, items = (rng.choice(side, 20).tolist() for side in (provider.users, provider.items))
            named, rewards = rng.integers(60, size=20).tolist() if rng.random() < 0.5 else None, rng.random(20)
            extra = {"event_ids": named, "times": rng.integers(9, size=20) if rng.random() < 0.5 else None}
            if buying:
                provider.observe_purchases(users, items, rng.random(20), rewards := rewards.round(), **extra)
            else:
                provider.observe(users, items, rewards, **extra)
            events |= zip(named or [(call, k) for k in range(20)], zip(users, items, rewards, strict=True), strict=True)
            events = {name: event for name, event in events.items() if name not in retracted}
        elif kind == "retract":
            provider.retract(gone := [name for name in events if type(name) is int and rng.random() < 0.3])
            retracted |= {name: events.pop(name)[0] for name in gone}
        elif kind == "remove":
            provider.remove_users(provider.users[:1]) if call % 2 else provider.remove_items(provider.items[1:2])
            events = {name: e for name, e in events.items() if e[0] in provider.users and e[1] in provider.items}
            retracted = {name: user for name, user in retracted.items() if user in provider.users}
        elif kind == "add":
            provider.add_users([100 + call])
            provider.add_items([100 + call], FEATURES[:1] if algorithm[:2] == "cx" else None)
        elif kind == "pacer" and provider.users and not algorithm.endswith("_ir"):
            provider.pacer(2, 5).serve(provider.users[0])
        else:
            provider = reloaded(provider) if kind == "save" else provider
            assert np.isfinite(provider.offer(1).prices).all()
    expected = np.zeros((2, *provider._bandit.policy.history.shape[1:]))
    for user, item, reward in events.values():
        expected[:, provider.users.index(user), provider.items.index(item)] += 1, reward
    history = provider._bandit.policy.history
    assert np.concatenate([history.counts, history.sums]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("algorithm", ["bayes", "purchases", "lr_ir", "cx_bayes"])
@pytest.mark.usefixtures("few_sweeps")
def test_any_calls_leave_the_events_that_stand(algorithm, monkeypatch):
    monkeypatch.setattr("ilap_torch.provider._timeline._STEPS", 4)
    any_calls(algorithm, seed=0)
