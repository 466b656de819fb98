"""Bad input, requests from the wrong place, and a database that fails."""

import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import httpx
import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text

from ilap_torch import InputError
from ilap_torch.service import create_app
from ilap_torch.service._database import open_database
from ilap_torch.service._lease import Lease, LostLeaseError
from ilap_torch.service._setup import VERSION_TABLE
from ilap_torch.service._tables import metadata
from scripts.benchmarks.running import administer

JSON = {"content-type": "application/json"}
EVENT = {"id": "1", "user": "ann", "item": "bar", "reward": 1}
MISTAKES = [
    ("PUT /items/bar", {}, "capacity: Field required"),
    ("PUT /items/bar", {"capacity": -1}, "capacity"),
    ("PUT /items/bar", {"capacity": 1.5}, "capacity"),
    ("PUT /items/bar", {"capacity": True}, "capacity"),
    ("PUT /items/bar", {"capacity": 10**30}, "capacity"),
    ("PUT /items/bar", {"capacity": 1, "flor": 2}, "flor"),
    ("PUT /items/bar", {"capacity": 1, "floor": -2}, "floor"),
    ("PUT /items/bar", {"capacity": 1, "expected": 0}, "expected"),
    ("PUT /items/bar", {"capacity": 1, "closes": "03/04/2027"}, "ISO 8601"),
    ("PUT /items/bar", {"capacity": 1, "closes": 5}, "ISO 8601"),
    ("PUT /items/bar", {"capacity": 1, "closes": "9999-12-31T23:59:59-05:00"}, "closes"),
    ("PUT /items/bar", {"capacity": 1, "features": {"a": {"b": 1}}}, "features.a"),
    ("PUT /items/bar", {"capacity": 1, "features": list(range(65))}, "64"),
    ("PUT /items/", {"capacity": 1}, "item"),
    ("PUT /items/a%00b", {"capacity": 1}, "control character"),
    ("POST /offers", [], "The body"),
    ("POST /offers", {"user": 7}, "user"),
    ("POST /offers", {"user": " "}, "blank"),
    ("POST /offers", {"user": "\ud800"}, "user"),
    ("POST /offers", {"user": "a" * 257}, "256"),
    ("POST /offers", {"user": "ann", "count": 0}, "count"),
    ("POST /offers", {"user": "ann", "features": {"age": float("inf")}}, "features.age"),
    ("POST /offers", {"user": "ann", "eligible": ["roof"], "features": {"age": 3}}, "roof"),
    ("POST /rounds", {"users": ["ann", "ann"]}, "twice"),
    ("POST /rounds", {"users": ["ann"], "demands": [1, 2]}, "one for each"),
    ("POST /rounds", {"users": ["ann"], "demands": {"bo": 1}}, "not among"),
    ("POST /rounds", {"users": ["ann"], "demands": -1}, "demands"),
    ("POST /events", EVENT, "list"),
    ("POST /events", [EVENT, EVENT | {"reward": float("nan")}], "1.reward"),
    ("POST /events", [EVENT, EVENT | {"reward": "4"}], "1.reward"),
    ("POST /events", [EVENT] * 10_001, "10000"),
]


def test_each_mistake_is_named_and_changes_nothing(shop):
    shop.put("bar", 3)
    for request, body, cause in MISTAKES:
        detail = shop.call(*request.split(), status=422, content=json.dumps(body), headers=JSON)
        assert isinstance(detail, str) and cause in detail, request
    assert "not JSON" in shop.call("POST", "/offers", status=422, content="{", headers=JSON)
    assert "Content-Type" in shop.call("POST", "/offers", status=422, data={"user": "ann"})
    for content in (b"[" * 100_000, b'{"user": "\xff"}'):
        assert shop.call("POST", "/offers", status=400, content=content, headers=JSON)
    assert shop.stock() == {"bar": (0, 0, 3)} and len(shop.client.get("/log").text.splitlines()) == 1
    shop.call("DELETE", "/users/ann", status=404)


def test_the_extremes_that_are_allowed_work(shop, learn):
    shop.put("late", 10**15, closes="9998-12-31T23:59:59.999999", expected=1e15, floor=1e15)
    shop.put("past", 1, closes="1970-01-01")
    shop.put("a%2Fb café", 1, expected=1e-300)
    shop.tell(("1", "ann", "past", -1e15, "1970-01-01"), ("2", "bo", "past", 1e-300, "9998-12-31T23:59:59.999999"))
    learn()
    assert list(shop.stock()) == ["late", "past", "a/b café"]
    assert len(shop.offers("ann", eligible=["a/b cafe\u0301"]) + shop.round(["bo"], demands=10**15)) <= 2
    assert shop.client.get("/log").status_code == 200


def test_a_large_body_is_refused_whether_or_not_it_says_so(shop):
    piece = b" " * 2**20
    for content in (piece * 5, iter([piece] * 5)):
        assert "4,194,304 bytes" in shop.call("POST", "/events", status=413, content=content, headers=JSON)


def test_a_round_that_is_too_large_is_refused(shop):
    for item in "abc":
        shop.put(item, 10_000)
    body = {"users": list(map(str, range(10_000))), "demands": 3}
    assert "30,000" in shop.call("POST", "/rounds", body, 422)


def test_no_other_sites_page_gets_in(shop):
    port = shop.client.base_url.port
    for host in ("evil.example", "localhost.evil.example", "127.0.0.1.evil.example", "[", ""):
        assert "Host" in shop.call("GET", "/items", status=403, headers={"host": host})
    for origin in ("https://evil.example", "null", "http://127.0.0.1:1"):
        assert "Origin" in shop.call("POST", "/offers", {"user": "ann"}, 403, headers={"origin": origin})
    for host in (f"localhost:{port}", f"[::1]:{port}"):
        response = shop.client.get("/items", headers={"host": host, "origin": f"http://{host}"})
        assert response.status_code == 200 and "access-control-allow-origin" not in response.headers


def test_with_no_token_only_loopback_is_answered_under_any_server(database):
    """This client calls the app directly, and opens no socket."""
    client = httpx.AsyncClient(transport=httpx.ASGITransport(create_app(database=database)))
    response = asyncio.run(client.get("http://192.0.2.1:8000/items", headers={"host": "localhost"}))
    assert "only on loopback" in response.json()["detail"]


def test_every_route_but_health_needs_the_token(open_shop, monkeypatch):
    monkeypatch.setenv("ILAP_TOKEN", "sesame")
    shop = open_shop(hosts=("shop.example",))
    bearer = {"authorization": "Bearer sesame"}
    paths = shop.call("GET", "/openapi.json", headers=bearer)["paths"]
    assert len(paths) == 12
    for path, methods in (paths | {"/openapi.json": ["get"]}).items():
        for method in methods:
            for header in ({}, {"authorization": "Bearer sesam"}, {"authorization": b"Basic s\xe9same"}):
                shop.call(method, path, status=200 if path == "/health" else 401, headers=header)
    shop.call("GET", "/items", headers=bearer | {"host": "Shop.example:443"})
    shop.call("GET", "/items", status=403, headers=bearer | {"host": "other.example"})


def test_the_metrics_count_and_name_nobody(shop):
    shop.put("bar", 3)
    shop.settle(shop.offers("ann@example.org")[0], "accept")
    shop.call("DELETE", "/users/ann@example.org")
    shop.call("GET", "/ann@example.org", status=404)
    shown = shop.client.get("/metrics").text
    families = text_string_to_metric_families(shown)
    samples = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert [samples["ilap_seats", name] for name in ("sold", "held", "left")] == [1, 0, 2]
    assert samples["ilap_request_seconds_count", "offers", "200"] >= 1 and "ann@" not in shown


def test_a_lost_database_is_a_503_until_it_is_back(shop, database, tmp_path):
    shop.put("bar", 3)
    [offer] = shop.offers("ann")
    name = database.rpartition("/")[2]
    if "://" in database:
        administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        administer(f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'")
    else:
        moves = {file: file.with_name(f"away {file.name}") for file in tmp_path.glob(f"{name}*")}
        for file, away in moves.items():
            file.rename(away)
    for _ in range(2):
        assert "database" in shop.call("POST", "/offers", {"user": "bo"}, 503)
        shop.settle(offer, "accept", 503)
        shop.call("GET", "/health", status=503)
    if "://" in database:
        administer(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    else:
        assert not Path(database).exists()
        for file, away in moves.items():
            away.rename(file)
    shop.settle(offer, "accept")
    assert len(shop.offers("bo")) == 1 and shop.stock() == {"bar": (1, 1, 1)}


def test_the_migrations_make_todays_tables(shop, database):
    opened = open_database(database)
    with opened.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, metadata) == []
    opened.close()


def test_a_newer_database_is_refused(database):
    create_app(database=database)
    opened = open_database(database)
    with opened.writing() as connection:
        connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '999'"))
    opened.close()
    with pytest.raises(InputError, match=r"version 999.*Upgrade"):
        create_app(database=database)


def test_the_database_keeps_the_objective(open_shop, learn):
    with pytest.raises(InputError, match="--max-reward"):
        open_shop(objective="revenue")
    first = open_shop()
    first.put("bar", 5)
    first.rate({"ann": {"bar": 30}})
    learn()
    assert first.offers("ann")[0]["price"] == 0
    open_shop(objective="revenue", max_reward=40)
    assert first.offers("ann")[0]["price"] == 20 == open_shop().offers("ann")[0]["price"]
    with pytest.raises(LostLeaseError):
        learn()
    learn(afresh=True)
    assert 20 < first.offers("ann")[0]["price"] < 40


def test_only_one_learner_has_the_lease_until_it_runs_out(shop, database):
    opened = open_database(database)
    one, other = Lease(opened), Lease(opened)
    assert one.acquire() and not other.acquire()
    one.renew(until=0)
    assert other.acquire()
    with pytest.raises(LostLeaseError):
        one.renew()
    opened.close()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--host 0.0.0.0", "ILAP_TOKEN"),
        ("--allow-host shop.example", "ILAP_TOKEN"),
        ("--hold 0", "--hold"),
        ("--randomise 2", "--randomise"),
        ("--workers -1", "--workers"),
        ("--port 70000", "--port"),
        ("--database mysql://127.0.0.1/shop", "postgresql://"),
        ("--database absent/ilap.db", "No such file"),
        ("--database notes.txt", "not a database"),
        ("--database :memory:", "Name a file"),
    ],
)
def test_the_command_names_a_mistake(ilap, monkeypatch, flags, cause):
    monkeypatch.delenv("ILAP_TOKEN", raising=False)
    Path("notes.txt").write_text("Buy milk. " * 100)
    assert cause in ilap("serve", "--port", 0, *flags.split(), fails=True).err
    assert Path("notes.txt").read_text() == "Buy milk. " * 100


def test_a_new_file_is_private_and_other_tables_are_left_alone(tmp_path):
    create_app(database=str(tmp_path / "new.db"))
    assert (tmp_path / "new.db").stat().st_mode & 0o077 == 0
    with closing(sqlite3.connect(tmp_path / "own.db")) as connection:
        connection.executescript("CREATE TABLE users (name); INSERT INTO users VALUES ('ann')")
        create_app(database=f"sqlite:///{tmp_path}/own.db")
        assert connection.execute("SELECT * FROM users").fetchall() == [("ann",)]
