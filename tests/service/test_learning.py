"""Events, features, deletion, prices and the log."""

import io
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import psycopg
import pytest

from ilap_torch.service._changes import changes_since
from ilap_torch.service._database import open_database
from ilap_torch.service._pupil import Pupil

TASTES = {"ann": {"window": 5, "bar": 1}, "bo": {"window": 2, "bar": 4}}


@pytest.fixture
def diner(shop):
    shop.put("window", 1000)
    shop.put("bar", 1000)
    return shop


def log_of(shop):
    return pd.read_csv(io.StringIO(shop.client.get("/log").text))


def everything_in(database):
    """All the bytes of SQLite's files, or all the rows of PostgreSQL's tables."""
    if "://" not in database:
        # Closing a file of its own would release this process's locks on it.
        return subprocess.check_output(["cat", *Path(database).parent.glob(f"{Path(database).name}*")])
    with psycopg.connect(database) as connection:
        tables = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
        return repr([connection.execute(f"SELECT * FROM {name}").fetchall() for (name,) in tables]).encode()


@pytest.mark.parametrize("scale", [0.001, 1, 500])
def test_it_learns_on_any_scale_and_serves_strangers_and_new_items(diner, learn, scale):
    learn()
    assert diner.call("GET", "/health")["caught_up"]
    diner.rate({user: {item: scale * reward for item, reward in own.items()} for user, own in TASTES.items()})
    assert not diner.call("GET", "/health")["caught_up"]
    learn()
    health = diner.call("GET", "/health")
    assert health["caught_up"] and health["learner"] and health["model_age"] >= 0
    assert (diner.best("ann", count=2), diner.best("bo", count=2)) == (["window", "bar"], ["bar", "window"])
    diner.put("patio", 5)
    assert len(diner.best("nobody", count=3)) == 3
    assert diner.best("bo", count=3)[-1] == "window"


def test_redelivery_correction_and_retraction(diner, learn):
    assert diner.tell(("1", "ann", "bar", 4, "2026-05-01"), ("2", "bo", "bar", 1), ("2", "bo", "bar", 2)) == 2
    learn()
    assert diner.tell(("1", "ann", "bar", 3), ("2", "bo", "bar", 2), ("3/a", "cy", "bar", 5)) == 1
    diner.call("DELETE", "/events/3/a")
    assert "no such event" in diner.call("DELETE", "/events/3/a", status=404)
    assert diner.tell(("3/a", "cy", "bar", 5)) == 0 == diner.tell()
    assert "no item 'roof'" in diner.tell(("4", "ann", "bar", 1), ("5", "ann", "roof", 1), status=422)
    learn()
    log = log_of(diner)
    assert log[["user", "reward"]].to_numpy().tolist() == [["ann", 3], ["bo", 2]]
    assert log.time[0].startswith("2026-05-01T00:00:00")


def test_the_model_follows_corrections_and_retractions(diner, learn):
    diner.rate(TASTES)
    learn()
    diner.rate({"ann": {"window": 1, "bar": 5}})
    learn()
    assert diner.best("ann") == ["bar"]
    diner.tell(*((f"fake {k}", "bo", "window", 5) for k in range(80)))
    learn()
    assert diner.best("bo") == ["window"]
    for k in range(80):
        diner.call("DELETE", f"/events/fake {k}")
    learn()
    assert diner.best("bo") == ["bar"]


@pytest.mark.parametrize("objective", ["welfare", "revenue"])
def test_any_calls_leave_the_learner_with_the_events_that_stand(open_shop, database, few_sweeps, objective):
    shop, rng = open_shop(objective=objective, max_reward=1), np.random.default_rng(0)
    shop.put("a", 1)
    shop.put("b", 1)
    opened, pupil, serial = open_database(database), Pupil(objective == "revenue", 1), -1
    standing, retracted = {}, {}
    for _ in range(25):
        for _ in range(4):
            drawn = zip(rng.integers(40, size=3), rng.integers(6, size=3), rng.choice(["a", "b"], 3), strict=True)
            batch = [(f"event {name}", f"user {user}", item, rng.random()) for name, user, item in drawn]
            shop.tell(*batch)
            standing |= {each[0]: each for each in batch if each[0] not in retracted}
            if standing and rng.random() < 0.3:
                name = rng.choice(list(standing))
                shop.call("DELETE", f"/events/{name}")
                retracted[name] = standing.pop(name)
            if standing and rng.random() < 0.15:
                user = standing[rng.choice(list(standing))][1]
                shop.call("DELETE", f"/users/{user}")
                standing, retracted = ({k: e for k, e in own.items() if e[1] != user} for own in (standing, retracted))
        with opened.reading() as connection:
            changes = changes_since(connection, serial)
        pupil.learn(changes)
        serial = changes.serial
        history = pupil._provider._bandit.policy.history
        counts = np.array([sum(event[2] == item for event in standing.values()) for item in "ab"])
        assert (history.counts.sum((0, 1)).cpu().numpy() == counts * (4 if objective == "revenue" else 1)).all()
        if objective == "welfare":
            assert history.sums.sum().item() == pytest.approx(sum(e[3] for e in standing.values()), abs=1e-4)
    opened.close()


def test_a_deleted_user_is_nowhere_and_their_sales_stand(diner, learn, database):
    secret = "ann@example.org"
    diner.rate({secret: TASTES["ann"], "bo": TASTES["bo"]})
    first, second = diner.offers(secret, count=2, features={"town": "Secretville"}, request_id=f"{secret} 1")
    diner.settle(first, "accept")
    diner.round([secret, "bo"], request_id="round")
    learn()
    assert secret.encode() in everything_in(database)
    diner.call("DELETE", f"/users/{secret}")
    assert secret.encode() not in everything_in(database) and b"Secretville" not in everything_in(database)
    assert "no such user" in diner.call("DELETE", f"/users/{secret}", status=404)
    diner.settle(second, "accept", 404)
    assert np.sum(list(diner.stock().values()), axis=0).tolist() == [1, 1, 1998]
    learn()
    assert set(log_of(diner).user) == {"bo"}
    assert diner.best(secret) == diner.best("nobody") == ["bar"]


def test_a_newcomer_is_served_by_their_features_at_once(diner, learn):
    rng = np.random.default_rng(0)
    diner.put("quiet", 1000, features={"kind": "inside", "tags": ["a", "b"]})
    for k in range(60):
        age, club = int(rng.integers(20, 80)), ["red", "blue"][k % 2]
        diner.best(f"user {k}", features={"age": age, "club": club, "born": "2026-13-45"})
        diner.rate({f"user {k}": {"window": 1 + 3 * (club == "red"), "bar": 2.5, "quiet": age / 16}}, times=3)
    diner.best("odd", features={"age": "inf", "club": 7, "other": None, "flag": True})
    diner.best("plain", features=[1, 2])
    learn()
    assert diner.best("new 1", features={"age": 25, "club": "red"}) == ["window"]
    assert diner.best("new 2", features={"age": 25, "club": "blue"}) == ["bar"]
    assert diner.best("new 3", features={"age": 75, "club": "blue"}) == ["quiet"]


def test_a_floor_is_a_reserve_once_an_item_has_feedback(diner, learn):
    diner.put("window", 1000, floor=3.5)
    diner.put("untried", 1000, floor=100)
    diner.rate(TASTES)
    learn()
    assert [each["price"] for each in diner.offers("ann", eligible=["window"])] == [3.5]
    assert diner.offers("bo", eligible=["window"]) == []
    assert [each["price"] for each in diner.offers("bo", eligible=["untried"])] == [100]


def test_a_wild_reward_stops_nothing(open_shop, learn):
    shop = open_shop(max_reward=5)
    shop.put("window", 10)
    shop.put("bar", 10)
    shop.rate(TASTES)
    learn()
    shop.tell(("typo", "ann", "bar", 1e15), ("future", "bo", "bar", 4, "9998-01-01"))
    learn()
    assert shop.best("ann") == ["window"]


def keen_and_cool(shop, items):
    """A fifth of the users are keen."""
    users = [f"user {k}" for k in range(50)]
    shop.rate({user: dict.fromkeys(items, 2 if k % 5 else 5) for k, user in enumerate(users)}, times=4)
    return users


@pytest.mark.parametrize("has_clock", [True, False], ids=["closes", "expected"])
def test_seats_are_kept_for_those_who_like_them_most(shop, learn, clock, has_clock):
    """There are seats for three quarters of the keen. First come, first served would give them a fifth."""
    shop.put("bar", 60, **{"closes": clock.date(400)} if has_clock else {"expected": 400})
    users, buyers = keen_and_cool(shop, ["bar"]), []
    for k in range(400):
        if k % 10 == 0:
            learn()
        for offer in shop.offers(users[k % 50]):
            shop.settle(offer, "accept")
            buyers.append(k)
        clock.now += 1
    assert len(buyers) >= 55 and np.mean(np.array(buyers) % 5 == 0) > 0.7 and buyers[-1] > 300


def test_each_item_is_paced_to_its_own_closing(shop, learn, clock):
    """The items are alike, and the keen can just fill both if the early one goes first."""
    shop.put("early", 20, closes=clock.date(100), expected=100)
    shop.put("late", 60, closes=clock.date(400), expected=400)
    users, sales = keen_and_cool(shop, ["early", "late"]), []
    for k in range(400):
        if k % 10 == 0:
            learn()
        for offer in shop.offers(users[k % 50]):
            shop.settle(offer, "accept")
            sales.append((offer["item"], k))
        clock.now += 1
    early, late = (np.array([k for name, k in sales if name == item]) for item in ("early", "late"))
    assert len(early) >= 18 and len(late) >= 56
    assert (late < 100).sum() <= 8 and np.mean(np.append(early, late) % 5 == 0) > 0.75


def test_prices_keep_the_pace_when_the_learner_is_dead(shop, learn, clock):
    shop.put("bar", 20, closes=clock.date(100), expected=200)
    users = keen_and_cool(shop, ["bar"])
    learn()
    [before] = shop.call("GET", "/items")
    sold = sum(len(shop.offers(users[0])) for _ in range(40))
    [after] = shop.call("GET", "/items")
    clock.now += 99
    [at_last] = shop.call("GET", "/items")
    assert sold < 10 and at_last["price"] < before["price"] < after["price"]


@pytest.mark.parametrize("worth", [20, 85])
def test_prices_for_revenue_come_near_what_shoppers_will_pay(open_shop, learn, worth):
    shop, rng = open_shop(objective="revenue", max_reward=100), np.random.default_rng(0)
    shop.put("bar", 10_000)
    assert shop.call("GET", "/items")[0]["price"] == 50
    takings = []
    for _ in range(30):
        learn()
        for offer in shop.round([f"user {k}" for k in range(8)]):
            buys = rng.normal(worth, 2) > offer["price"]
            shop.settle(offer, "accept" if buys else "decline")
            takings.append(buys * offer["price"])
    assert np.mean(takings[-80:]) > 0.6 * worth
    assert list(log_of(shop).columns[:5]) == ["user", "item", "bought", "price", "propensity"]


def test_under_revenue_a_reward_is_what_the_user_would_pay(open_shop, learn):
    shop = open_shop(objective="revenue", max_reward=100)
    shop.put("window", 1000)
    shop.put("bar", 1000, floor=25)
    shop.rate({f"user {k}": {"window": 80, "bar": 20} for k in range(10)}, times=20)
    learn()
    [offer] = shop.offers("user 0")
    assert offer["item"] == "window" and 65 < offer["price"] < 85
    assert shop.call("GET", "/items")[1]["price"] >= 25


def test_the_log_gives_each_offer_its_reward_and_ids_stay_text(open_shop, clock, ilap):
    shop = open_shop(hold=100)
    shop.put("=bar", 10)

    def later(call, *arguments):
        clock.now += 1
        return call(*arguments)

    later(shop.tell, ("before", "ann", "=bar", 1))
    [liked] = later(shop.offers, "ann")
    [refused] = later(shop.offers, "ann")
    [unrated] = later(shop.offers, '@bo,"x')
    [forgotten] = later(shop.offers, "cy")
    shop.settle(liked, "accept")
    shop.settle(unrated, "accept")
    shop.settle(refused, "decline")
    later(shop.tell, ("after", "ann", "=bar", 5))
    clock.now += 100
    [waiting] = later(shop.offers, "di")
    log = log_of(shop)
    rows = log.fillna({"offer": "none", "reward": -1, "outcome": ""}).set_index("offer")[["reward", "outcome"]]
    assert {name: tuple(row) for name, row in rows.iterrows()} == {
        "none": (1, ""),
        liked["id"]: (5, "accepted"),
        refused["id"]: (0, "declined"),
        unrated["id"]: (-1, "accepted"),
        forgotten["id"]: (0, "expired"),
        waiting["id"]: (-1, "held"),
    }
    assert set(log["item"]) == {"'=bar"} and "'@bo,\"x" in set(log.user)
    Path("log.csv").write_bytes(shop.client.get("/log").content)
    read = pd.read_csv(io.StringIO(ilap("inspect", "log.csv", "--rows").out))
    assert sorted(read.iloc[:, 2]) == [0, 0, 1, 5]


@pytest.mark.parametrize("objective", ["welfare", "revenue"])
def test_backtest_and_evaluate_read_the_log(open_shop, ilap, objective):
    """Under welfare, the best item gives 4 and the lot 2.5."""
    shop, rng = open_shop(randomise=1, objective=objective, max_reward=10), np.random.default_rng(0)
    means = {"a": 1, "b": 4}
    for item in means:
        shop.put(item, 1000)
    for _ in range(8):
        offers = shop.round([f"user {k}" for k in range(30)])
        for offer in offers:
            takes = objective == "welfare" or rng.random() < means[offer["item"]] / 5
            shop.settle(offer, "accept" if takes else "decline")
        shop.tell(*((each["id"], each["user"], each["item"], rng.normal(means[each["item"]], 0.3)) for each in offers))
    shop.offers("still thinking")
    Path("log.csv").write_bytes(shop.client.get("/log").content)
    result = json.loads(ilap("backtest", "log.csv", "--capacities", 30).out)
    assert result["estimate"] == pytest.approx(4, abs=0.3 if objective == "welfare" else 1.2)
    assert json.loads(ilap("evaluate", "log.csv").out)["held_out"] > 0
