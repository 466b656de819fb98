"""Kill the service's processes while shoppers call it, and then check the books. The tests use this too."""

import io
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from threading import Event
from typing import Any, NamedTuple

import httpx
import pandas as pd
import psutil

from .running import Service, client_of, wait_for

_ITEMS = 5
_SHOPPERS = 4
# Each kill comes with so many new seats of each item, which the shoppers can use up before the next.
_RESTOCK = 3


class Books(NamedTuple):
    """So many things were `acknowledged`, so many of them are `lost`, and so many seats are `oversold`."""

    acknowledged: int
    lost: int
    oversold: int
    sold: int
    capacity: int


def kill_under_load(service: Service, kills: int) -> Books:
    """Kill a worker, the learner and everything in turn. The service must have no items yet."""
    stopping = Event()
    acknowledged: dict[str, tuple[str, float | None]] = {}
    with ThreadPoolExecutor(_SHOPPERS) as threads, client_of(service.port) as client:
        shoppers = [threads.submit(_shop, service.port, k, acknowledged, stopping) for k in range(_SHOPPERS)]
        try:
            for number in range(kills):
                for item in range(_ITEMS):
                    _insist(client, "PUT", f"/items/{item}", {"capacity": _RESTOCK * (number + 1)})
                time.sleep(random.uniform(0, 0.3))
                _kill(service, ("worker", "learner", "worker", "all")[number % 4])
        finally:
            stopping.set()
        for shopper in shoppers:
            shopper.result()
        log = pd.read_csv(io.StringIO(_insist(client, "GET", "/log").text))
        items = _insist(client, "GET", "/items").json()

    stored = {row.offer: (row.outcome, row.reward) for row in log.itertuples()}
    lost = sum(
        name not in stored or stored[name][0] != outcome or (reward is not None and stored[name][1] != reward)
        for name, (outcome, reward) in acknowledged.items()
    )
    accepted = Counter(log["item"][log.outcome == "accepted"].astype(str))
    lost += sum(abs(accepted[item["item"]] - item["sold"]) + item["held"] for item in items)
    oversold = sum(max(accepted[item["item"]] - item["capacity"], 0) for item in items)
    return Books(len(acknowledged), lost, oversold, accepted.total(), sum(item["capacity"] for item in items))


def _kill(service: Service, name: str) -> None:
    if name == "all":
        service.kill()
        service.start()
        return
    with suppress(psutil.NoSuchProcess):
        random.choice(wait_for(lambda: service.processes(name))).kill()


def _shop(port: int, shopper: int, acknowledged: dict, stopping: Event) -> None:
    """Each offer is seen through to its end, so a seat that is still held afterwards was lost by a retry."""
    with client_of(port) as client:
        for visit in count():
            if stopping.is_set():
                return
            request = {"user": f"user {visit % 50}", "request_id": f"{shopper} {visit}"}
            for offer in _insist(client, "POST", "/offers", request).json()["offers"]:
                verb, outcome = ("decline", "declined") if visit % 3 else ("accept", "accepted")
                _insist(client, "POST", f"/offers/{offer['id']}/{verb}")
                acknowledged[offer["id"]] = outcome, None
                if verb == "accept":
                    event = {name: offer[name] for name in ("id", "user", "item")} | {"reward": 1 + visit % 5}
                    _insist(client, "POST", "/events", [event])
                    acknowledged[offer["id"]] = outcome, event["reward"]


def _insist(client: httpx.Client, method: str, path: str, body: Any = None) -> httpx.Response:
    """Send the same again until an answer comes, which must be a success."""

    def attempt() -> httpx.Response | None:
        try:
            return client.request(method, path, json=body).raise_for_status()
        except httpx.TransportError:
            return None

    return wait_for(attempt)
