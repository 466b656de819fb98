"""The command itself, with its workers and its learner."""

import json
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path
from statistics import mean

import pytest

from scripts.benchmarks.kills import kill_under_load
from scripts.benchmarks.running import Service, administer, client_of, is_alive, wait_for
from scripts.benchmarks.shoppers import Week
from tests.service.conftest import Shop
from tests.service.test_learning import TASTES

pytestmark = pytest.mark.slow


def test_a_week_of_shoppers_gets_more_than_first_come_first_served(database, tmp_path):
    with Service(tmp_path / "notes", "--database", database, "--workers", 2) as service:
        week = Week(seed=3)
        reward = week.shop(service.client, 0, "expected", after_each_day=service.catch_up)
    assert reward > mean(week.first_come() for _ in range(20))


def test_the_log_of_a_week_can_be_backtested(database, tmp_path, ilap):
    """Only one seat by lot in twelve matches an offer, so a week needs a large share of them."""
    with Service(tmp_path / "notes", "--database", database, "--randomise", 0.6) as service:
        Week(seed=3).shop(service.client, 0, "expected")
        Path("log.csv").write_bytes(service.client.get("/log").content)
    result = json.loads(ilap("backtest", "log.csv", "--capacities", 200).out)
    assert result["low"] < result["estimate"] < result["high"]


def test_kills_oversell_nothing_and_lose_nothing(database, tmp_path):
    with Service(tmp_path / "notes", "--database", database, "--workers", 2) as service:
        books = kill_under_load(service, kills=8)
    assert (books.lost, books.oversold) == (0, 0) and books.sold > 20


def test_another_machines_learner_takes_over_and_no_id_is_logged(database, tmp_path):
    with Service(tmp_path / "first", "--database", database) as first:
        shop = Shop(first.client)
        shop.put("window", 10)
        shop.put("bar", 10)
        shop.rate({f"{user}@example.org": own for user, own in TASTES.items()})
        shop.tell(("typo", "ann@example.org", "bar", 5000))
        first.catch_up()
        shop.call("DELETE", "/users/cy@example.org", status=404)
        with Service(tmp_path / "second", "--database", database) as second:
            shop = Shop(second.client)
            children = first.processes("worker") + first.processes("learner")
            first.process.kill()
            wait_for(lambda: not any(map(is_alive, children)))
            assert shop.best("ann@example.org") == ["window"]
            shop.rate({"ann@example.org": {"window": 1, "bar": 5}})
            second.catch_up()
            assert shop.best("ann@example.org") == ["bar"]
            assert 'ilap_request_seconds_count{route="offers",status="200"} 2' in second.client.get("/metrics").text

            children = second.processes("worker") + second.processes("learner")
            second.process.terminate()
            assert second.process.wait() == 128 + signal.SIGTERM and not any(map(is_alive, children))
    notes = first.log.read_text() + second.log.read_text()
    assert "outliers" in notes and "example.org" not in notes and "Traceback" not in notes


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process")
def test_a_full_disk_is_a_503_and_all_goes_on_afterwards(database, tmp_path):
    """SQLite's processes may write no more of any file, and PostgreSQL refuses all writes."""

    def limit(is_full):
        name = database.rpartition("/")[2]
        if "://" in database:
            administer(f"ALTER DATABASE {name} SET default_transaction_read_only = {is_full}")
            administer(f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'")
            return
        for process in service.processes("worker") + service.processes("learner"):
            process.rlimit(resource.RLIMIT_FSIZE, (2000 if is_full else resource.RLIM_INFINITY, resource.RLIM_INFINITY))

    with Service(tmp_path / "notes", "--database", database) as service:
        shop = Shop(service.client)
        shop.put("window", 10)
        shop.put("bar", 10)
        service.catch_up()
        shop.offers("bo", eligible=["bar"])
        limit(True)
        for _ in range(3):
            shop.call("POST", "/offers", {"user": "ann"}, 503)
        wait_for(lambda: "The learner waits" in service.log.read_text())
        limit(False)
        wait_for(lambda: service.client.put("/items/bar", json={"capacity": 10}).is_success)
        wait_for(lambda: service.client.get("/health").is_success)
        shop.rate(TASTES)
        service.catch_up()
        assert shop.best("ann") == ["window"] and shop.stock() == {"window": (0, 0, 10), "bar": (0, 1, 9)}


def test_gunicorn_may_fork_the_workers_beside_a_lone_learner(database, tmp_path, monkeypatch):
    monkeypatch.setenv("ILAP_DATABASE", database)
    with socket.create_server(("127.0.0.1", 0)) as listener, client_of(listener.getsockname()[1]) as client:
        command = [sys.executable, "-m", "gunicorn", "--preload", "--workers", "2", "--no-control-socket"]
        command += ["--worker-class", "asgi", "--bind", f"fd://{listener.fileno()}", "ilap_torch.service:create_app()"]
        with (
            subprocess.Popen(command, pass_fds=[listener.fileno()]) as gunicorn,
            Service(tmp_path / "notes", "--workers", 0),
        ):
            try:
                shop = Shop(client)
                shop.put("window", 1)
                shop.put("bar", 1)
                shop.rate(TASTES)
                wait_for(lambda: shop.call("GET", "/health")["caught_up"])
                assert [offer["item"] for offer in shop.round(["ann", "bo"])] == ["window", "bar"]
            finally:
                gunicorn.terminate()
