"""The service on loopback, with each database: its speed, its growth, its safety, and what it earns."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from time import perf_counter, sleep

import numpy as np

from benchmarks.harness import Bench
from benchmarks.kills import kill_under_load
from benchmarks.load import hammer
from benchmarks.running import POSTGRES, Service, client_of, new_database
from benchmarks.shoppers import MONEY, Week

_USERS = 10_000
_ITEMS = 200
_BATCH = 10_000
_CONNECTIONS = 8
_SECONDS = 3
_REPEATS = 5


class _Market:
    """Every item has a clock, and enough seats for every request to get an offer."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._rng = np.random.default_rng(0)
        self._tastes = 0.4 * self._rng.normal(size=(_USERS, 4))
        self._traits = self._rng.normal(size=(_ITEMS, 4))
        self._events = 0
        closes = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
        for item in range(_ITEMS):
            service.client.put(f"/items/{item}", json={"capacity": 10**6, "closes": closes}).raise_for_status()

    def add_events(self, count: int) -> None:
        for size in np.diff([*range(0, count, _BATCH), count]):
            users = self._rng.integers(_USERS, size=size)
            items = self._rng.integers(_ITEMS, size=size)
            rewards = self._rng.normal(3 + (self._tastes[users] * self._traits[items]).sum(1), 0.5).clip(1, 5)
            rows = enumerate(zip(users.tolist(), items.tolist(), rewards.tolist(), strict=True), self._events)
            batch = [{"id": str(k), "user": str(user), "item": str(item), "reward": r} for k, (user, item, r) in rows]
            self._service.client.post("/events", json=batch).raise_for_status()
            self._events += size

    def load(self, port: int, seconds: float = _SECONDS, connections: int = _CONNECTIONS) -> np.ndarray:
        rng = np.random.default_rng()
        return hammer(port, "/offers", lambda: {"user": str(rng.integers(_USERS))}, seconds, connections)


@contextmanager
def _bare(database: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        command = [sys.executable, "-P", Path(__file__).with_name("bare.py"), database, str(listener.fileno())]
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
            try:
                port = listener.getsockname()[1]
                with client_of(port) as client:
                    client.post("/offers", json={"user": "first"}).raise_for_status()
                yield port
            finally:
                process.kill()


def _throughput(bench: Bench, kind: str, service: Service, market: _Market, database: str) -> None:
    with _bare(database) as port:
        for connections in (_CONNECTIONS, 1):
            ports = (port, service.port) * _REPEATS
            counts = np.reshape([len(market.load(each, connections=connections)) for each in ports], (-1, 2))
            bare, ours = np.median(counts, axis=0) / _SECONDS
            ratio = float(np.median(counts[:, 1] / counts[:, 0]))
            print(f"{kind}, {connections} at once: {ours:,.0f} offers a second, {ratio:.2f} of the bare {bare:,.0f}")
            if connections > 1:
                bench.record(f"service, {kind}: offers a second over a bare route's", ratio, at_least=0.5)


def _tail(bench: Bench, kind: str, service: Service, market: _Market) -> None:
    """The learner is kept refitting by a few new events at a time."""
    idle, busy = [], []
    for _ in range(_REPEATS):
        service.catch_up()
        idle.append(market.load(service.port)[:, 1])
        with ThreadPoolExecutor(1) as thread:
            market.add_events(100)
            loading = thread.submit(market.load, service.port)
            while not loading.done():
                sleep(0.5)
                market.add_events(10)
        busy.append(loading.result()[:, 1])
    calm, loaded = (1000 * np.quantile(np.concatenate(each), 0.99) for each in (idle, busy))
    print(f"{kind}: the 99th percentile is {calm:.1f} ms with the learner idle, and {loaded:.1f} ms while it refits")
    bench.record(f"service, {kind}: 99th percentile while refitting over idle", loaded / calm, at_most=3)


def _cost(kind: str, service: Service, market: _Market, events: str) -> np.ndarray:
    """Return the median milliseconds of a request, and a worker's megabytes."""
    service.catch_up()
    milliseconds = 1000 * np.median(market.load(service.port, 3 * _SECONDS, connections=1)[:, 1])
    [worker], [learner] = service.processes("worker"), service.processes("learner")
    megabytes = worker.memory_info().rss / 1e6
    start = perf_counter()
    market.add_events(100)
    service.catch_up()
    print(
        f"{kind}, {events} events: a request takes {milliseconds:.2f} ms, a worker {megabytes:.0f} MB and the learner "
        f"{learner.memory_info().rss / 1e6:,.0f} MB; new events reach all users in {perf_counter() - start:.1f} s"
    )
    return np.array([milliseconds, megabytes])


def _speed(bench: Bench, kind: str) -> None:
    with (
        new_database(kind, bench.scratch) as database,
        Service(bench.scratch / "log", "--database", database, "--hold", 3600) as service,
    ):
        market = _Market(service)
        market.add_events(100_000)
        service.catch_up()
        _throughput(bench, kind, service, market, database)
        _tail(bench, kind, service, market)
        before = _cost(kind, service, market, "100,000")
        market.add_events(900_000)
        ratios = _cost(kind, service, market, "1,000,000") / before
    for name, ratio in zip(("a request", "a worker's memory"), ratios, strict=True):
        bench.record(f"service, {kind}: {name}, after 1,000,000 events over 100,000", ratio, at_most=1.5)


def _safety(bench: Bench, kind: str) -> None:
    with (
        new_database(kind, bench.scratch) as database,
        Service(bench.scratch / "log", "--database", database, "--workers", 2) as service,
    ):
        books = kill_under_load(service, 100)
    print(f"{kind}, 100 kills: {books}")
    bench.record(f"service, {kind}: oversold or lost in 100 kills", books.lost + books.oversold, at_most=0)


def both_databases(bench: Bench) -> None:
    for kind in ("sqlite", "postgresql"):
        if kind == "postgresql" and POSTGRES not in os.environ:
            bench.skip("service, postgresql", "PostgreSQL is not installed.")
            continue
        _speed(bench, kind)
        _safety(bench, kind)


def _week(bench: Bench, seed: int, pace: str | None, for_revenue: bool) -> float:
    flags = ["--objective", "revenue", "--max-reward", 5 * MONEY] if for_revenue else []
    with (
        new_database("sqlite", bench.scratch) as database,
        Service(bench.scratch / "log", "--database", database, *flags) as service,
    ):
        # The week begins when the learner has made its first fit.
        service.client.put("/items/0", json={"capacity": 0}).raise_for_status()
        service.catch_up()
        week = Week(seed)
        earned = week.shop(service.client, 8, pace, for_revenue)
    return earned / (week.best_single_price() if for_revenue else week.first_come())


def weeks(bench: Bench) -> None:
    shares = {}
    for pace, for_revenue in (("closes", False), ("expected", False), (None, False), ("closes", True)):
        each = [_week(bench, seed, pace, for_revenue) for seed in range(3)]
        shares[pace, for_revenue] = float(np.mean(each))
        what = "takings over those of the best single price" if for_revenue else "reward over first come, first served"
        print(f"paced by {pace}: {what}: {np.mean(each):.3f}, from {np.round(each, 3)}")
    bench.record("service: a week's reward over first come, first served", shares["closes", False], at_least=1)
