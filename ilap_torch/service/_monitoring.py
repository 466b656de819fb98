"""This module holds the service's health, and its metrics for Prometheus.

No label holds anything that a request has chosen.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, time

from prometheus_client import CollectorRegistry, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from sqlalchemy import select
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ilap_torch.service._bodies import Health
from ilap_torch.service._database import Database
from ilap_torch.service._items import list_items
from ilap_torch.service._tables import lease, published, state
from ilap_torch.service._view import REQUEST_COUNT

# The library adds up several processes' metrics through files in the folder that this variable names.
_SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
# Those files are mapped, so on a full disk a worker would be killed. Linux keeps this folder in memory.
_IN_MEMORY = Path("/dev/shm")
_SECONDS = Histogram(
    "ilap_request_seconds",
    "The time taken to answer, by route and status.",
    ["route", "status"],
    registry=None,
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5),
)


@contextmanager
def shared_metrics() -> Iterator[None]:
    """Make the processes that are started within this add up their metrics, unless the user has seen to that."""
    if _SHARED_FOLDER in os.environ:
        yield
        return
    parent = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None
    with TemporaryDirectory(prefix="ilap-", dir=parent) as folder:
        os.environ[_SHARED_FOLDER] = folder
        try:
            yield
        finally:
            del os.environ[_SHARED_FOLDER]


def health(database: Database) -> Health:
    with database.reading() as connection:
        serial = connection.execute(select(state.c.serial)).scalar_one()
        learner = connection.execute(select(lease)).one()
        learnt_at = connection.scalar(select(published.c.time).where(published.c.name == "prior"))
    now = time()
    age = None
    if learnt_at is not None:
        age = max(now - learnt_at, 0)
    return Health(model_age=age, learner=learner.until > now, caught_up=learner.learnt >= serial)


def metrics(database: Database) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Stored(database))
    if _SHARED_FOLDER in os.environ:
        MultiProcessCollector(registry)
    else:
        registry.register(_SECONDS)
    return generate_latest(registry)


class Timer:
    """This ASGI middleware times each request."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = perf_counter()

        async def send_and_time(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "name", "none")
                _SECONDS.labels(route, message["status"]).observe(perf_counter() - start)
            await send(message)

        await self._app(scope, receive, send_and_time)


class _Stored(Collector):
    """These metrics come from the database, and so are the same on every machine."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        seats = GaugeMetricFamily("ilap_seats", "The seats of all items.", labels=["state"])
        items = list_items(self._database)
        for name in ("sold", "held", "left"):
            seats.add_metric([name], sum(getattr(item, name) for item in items))
        yield seats
        with self._database.reading() as connection:
            count = connection.execute(select(REQUEST_COUNT)).scalar_one()
        yield CounterMetricFamily("ilap_requests", "About how many requests for offers have come.", count)
        status = health(self._database)
        yield GaugeMetricFamily("ilap_learner_up", "Whether a learner is at work.", status.learner)
        yield GaugeMetricFamily("ilap_caught_up", "Whether the model has learnt everything.", status.caught_up)
        if status.model_age is not None:
            yield GaugeMetricFamily("ilap_model_age_seconds", "The time since it was published.", status.model_age)
