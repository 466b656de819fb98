"""One request at a time."""

import io
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from ilap_torch import InputError, Provider, solve_market
from ilap_torch.market import DualDescent, Traffic
from ilap_torch.policies import ALGORITHMS
from tests.support import LargestArray, streamed


def known(seed=0, users=100, items=12):
    rng = np.random.default_rng(seed)
    means = 0.5 + 0.05 * rng.normal(size=(users, 3)) @ rng.normal(size=(3, items)) + 0.05 * rng.normal(size=items)
    provider = Provider(users, items, "cucb", gamma=1e-6, exploration=0, device="cpu")
    provider.observe(*np.indices(means.shape).reshape(2, -1), means.ravel())
    return rng, means, provider


def test_a_sale_and_a_request_move_the_prices_by_hand():
    descent = DualDescent(np.array([0.2, 0.5]), np.array([5, 1]), to_come=25, spread=1)
    assert descent.serve(np.array([0.6, 0.8])) == (0, 0.2)
    # The steps are 0.25 over the root of the seats left.
    assert descent.prices == pytest.approx([0.2 + 0.25 / 5**0.5 - 0.125 * 4 / 24, 0.5 - 0.25 / 24])
    assert descent.serve(np.array([0.1, 0.1])) is None and descent.left.tolist() == [4, 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("share", "told", "least"), [(1, 0, 0.985), (4 / 3, 0, 0.95), (2 / 3, 0, 0.7), (2 / 3, 1, 0.97)]
)
def test_it_comes_near_the_best_in_hindsight(seed, share, told, least):
    """Nothing shows that a day will end early, unless the caller revises what to expect."""
    rng, means, provider = known(seed)
    seats, queue = rng.integers(20, 150, 12), rng.integers(100, size=rng.poisson(2000 * share))
    pacer, welfare = provider.pacer(seats, 2000), 0
    for number, user in enumerate(queue):
        if told and number == 100:
            pacer.expect(2000 * share - 100)
        if served := pacer.serve(user):
            assert 0 <= served.price < means[user, served.item]
            welfare += means[user, served.item]
    assert welfare > least * solve_market(means[queue], seats).welfare and pacer.left.min() >= 0


@pytest.mark.parametrize(("share", "taken"), [(0.3, 1), (1, 1), (2, 1), (0.6, 0.1), (1.5, 0.1)])
@pytest.mark.parametrize("pace", [1, 0.7, 1.4], ids=["even", "late", "early"])
def test_with_a_clock_it_comes_near_the_best_on_any_day(share, taken, pace):
    rng, means, provider = known()
    seats, expected = rng.integers(10, 60, 12), 800 / taken
    queue = rng.integers(100, size=rng.poisson(share * expected))
    takes, times = rng.random(len(queue)) < taken, np.sort(rng.random(len(queue))) ** pace
    pacer, welfare = provider.pacer(seats, expected, opens=0, closes=1), 0
    for user, is_taken, time in zip(queue.tolist(), takes, times, strict=True):
        if served := pacer.serve(user, time=time):
            welfare += is_taken * means[user, served.item]
            if not is_taken:
                pacer.release(served.item)
    assert welfare > (0.97 if pace == 1 else 0.93) * solve_market(means[queue[takes]], seats).welfare


def test_the_forecast_by_hand():
    """Eight requests' worth of a rate of 80 fade by half, and then one comes in half the day."""
    traffic = Traffic(expected=80, now=0, closes=1, offers=6, declined=4)
    traffic.count(0.5)
    assert (traffic.recent, traffic.exposure, traffic.acceptance) == pytest.approx((5, 0.3, 0.5))
    assert np.median(traffic.buyers()) == pytest.approx(0.5 * 5 / 0.3 * 0.5, rel=1e-3)
    traffic.count(7)
    assert traffic.buyers().tolist() == [0]


def test_it_learns_who_is_eligible_for_what():
    """Only one request in ten may have the best item, so its price must be low enough for those."""
    rng, _, provider = known()
    pacer = provider.pacer([100] + [40] * 11, 2000, opens=0, closes=1)
    for time in np.linspace(0, 1, 2000):
        pacer.serve(int(rng.integers(100)), range(int(rng.random() > 0.1), 12), time)
    assert pacer.left.sum() <= 10


def test_a_clock_takes_dates_and_runs_by_itself():
    provider, now = Provider(1, 1, "cucb"), datetime.now(UTC)
    pacer = provider.pacer(9, 5, now - timedelta(hours=1), now + timedelta(hours=1))
    assert pacer.serve(0) and pacer._pace.traffic.time_left == pytest.approx(3600, abs=600)
    pacer = provider.pacer(9, 5, "2026-05-01T09:00", "2026-05-01T17:00")
    assert pacer.serve(0, time=pd.Timestamp("2026-05-01 16:00")) and pacer._pace.traffic.time_left == 3600
    for times, message in (((1, 0), "closes must be after"), ((None, 5), "after now"), ((0, None), "without closes")):
        with pytest.raises(InputError, match=message):
            provider.pacer(1, 1, *times)


def test_the_latest_pacer_is_saved_without_its_users():
    provider = Provider(["ann", "bo"], ["window", "bar", "patio"], "cucb")
    assert provider.latest_pacer is None
    pacer = provider.pacer(2, 2, opens=0, closes=10)
    assert [pacer.serve("bo", "bar", time).item for time in (8, 9)] == ["bar", "bar"]
    pacer.release("bar")
    provider.remove_users("bo")
    provider.remove_items("window")
    provider.add_items(["roof"])
    for _ in range(2):
        provider.save(file := io.BytesIO())
        provider = Provider.load(io.BytesIO(file.getvalue()))
    assert b"window" not in file.getvalue()
    again = provider.latest_pacer
    assert again is provider.latest_pacer and again._pace.traffic == pacer._pace.traffic
    assert again.left.tolist() == [1, 2, 0]
    again.release("bar")
    with pytest.raises(InputError, match="No seat"):
        again.release("bar")


def test_a_pacer_keeps_to_the_floor():
    provider = Provider(2, 1, "cucb", gamma=1e-6, exploration=0, floor=0.5)
    provider.observe([0, 1], 0, [0.9, 0.4])
    pacer = provider.pacer(10, expected=2)
    assert (pacer.serve(0), pacer.serve(1)) == ((0, 0.5), None)


def test_threads_never_oversell():
    _, _, provider = known()
    pacer, interval = provider.pacer(50, expected=500), sys.getswitchinterval()

    def visit(number):
        if (served := pacer.serve(number % 100)) and number % 3 == 0:
            return pacer.release(served.item)
        return served and served.item

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as threads:
            sold = Counter(threads.map(visit, range(3000)))
    finally:
        sys.setswitchinterval(interval)
    assert [sold[item] for item in range(12)] == [50] * 12 and not pacer.left.any()


def test_eligibility_release_and_mistakes():
    provider = Provider(["ann"], ["window", "bar", "patio"], "bayes", max_reward=5)
    pacer = provider.pacer({"window": 1, "bar": 3}, expected=1)
    provider.remove_items("bar")
    assert pacer.serve("ann", []) is None and pacer.serve("ann", ["patio"]) is None
    for eligible in ("bar", np.array([False, True, True]), pd.Series({"patio": False, "window": False, "bar": True})):
        assert pacer.serve("ann", eligible).item == "bar"
    pacer.left[:] = 9
    pacer.release("bar")
    for call, message in (
        (lambda: pacer.serve("bo"), "Unknown user"),
        (lambda: pacer.serve("ann", ["roof"]), "Unknown item"),
        (lambda: pacer.serve("ann", [True]), "3 entries"),
        (lambda: pacer.release("window"), "No seat of 'window'"),
        (lambda: pacer.expect(-1), "requests"),
        (lambda: Provider(1, 1, "lr_ir").pacer(1, 1), "by lot"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert pacer.left.tolist() == [1, 1, 0]
    assert Provider(1, 0).pacer(1, 1).serve(0) is None


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if not name.endswith("_ir")])
@pytest.mark.usefixtures("few_sweeps")
def test_a_large_market_is_served_as_a_small_one_from_what_was_known(algorithm, monkeypatch):
    def sales(later):
        rng = np.random.default_rng(0)
        provider = Provider(30, 6, algorithm, 2, rng.normal(size=(6, 2)), device="cpu")
        provider.observe(rng.integers(30, size=300), rng.integers(6, size=300), rng.random(300))
        pacer = provider.pacer(100, expected=10)
        if later:
            provider.observe(range(30), 0, np.ones(30))
            provider.offer(1)
        return [pacer.serve(user) for user in range(30)]

    small = sales(later=False)
    streamed(monkeypatch, block=16, spare=1)
    assert sales(later=True) == small


@pytest.mark.parametrize("algorithm", ["bayes", "cx_ilap", "cucb"])
def test_it_explores(algorithm):
    options = {} if algorithm == "bayes" else {"exploration": 1}
    provider = Provider(20, 2, algorithm, item_features=np.eye(2), noise=0.1, device="cpu", **options)
    provider.observe(np.arange(400) % 20, 0, np.full(400, 0.5))
    assert provider.predict(0, 1).mean < 0.52 and provider.pacer(100, 10).serve(0).item == 1


@pytest.mark.parametrize("algorithm", ["bayes", "lr_ilap"])
@pytest.mark.usefixtures("few_sweeps")
def test_a_request_makes_nothing_as_long_as_the_users(algorithm):
    provider = Provider(30_000, 40, algorithm, rank=2, device="cpu")
    provider.observe(np.arange(30_000), np.arange(30_000) % 40, np.random.default_rng(0).random(30_000))
    pacer = provider.pacer(5, 100)
    with LargestArray() as largest:
        assert pacer.serve(np.int64(29_999))
        with pytest.raises(InputError):
            pacer.serve(30_000)
    assert largest.host_bytes < 60_000
