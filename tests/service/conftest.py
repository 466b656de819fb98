"""Every test of the service calls it through HTTP on loopback, once with each database."""

import os
import socket
from contextlib import ExitStack, contextmanager
from threading import Thread

import pytest
import uvicorn

from ilap_torch.service import create_app
from ilap_torch.service._bodies import date_of
from ilap_torch.service._database import open_database
from ilap_torch.service._learner import Learner
from ilap_torch.service._lease import Lease
from ilap_torch.service._pricer import Pricer
from scripts.benchmarks.running import POSTGRES, client_of, new_database


class Shop:
    """A client whose calls must have the status that is expected."""

    def __init__(self, client):
        self.client = client

    def call(self, method, path, body=None, status=200, **options):
        response = self.client.request(method, path, json=body, **options)
        assert response.status_code == status, response.text
        return response.json() if status == 200 else response.json()["detail"]

    def put(self, item, capacity, status=200, **terms):
        return self.call("PUT", f"/items/{item}", {"capacity": capacity, **terms}, status)

    def offers(self, user, **more):
        return self.call("POST", "/offers", {"user": user, **more})["offers"]

    def best(self, user, **more):
        """The items that the user is offered, which are then given back."""
        offers = self.offers(user, **more)
        for offer in offers:
            self.settle(offer, "decline")
        return [offer["item"] for offer in offers]

    def round(self, users, **more):
        return self.call("POST", "/rounds", {"users": users, **more})["offers"]

    def settle(self, offer, verb, status=200):
        return self.call("POST", f"/offers/{offer['id']}/{verb}", status=status)

    def tell(self, *events, status=200):
        fields = "id", "user", "item", "reward", "time"
        answer = self.call("POST", "/events", [dict(zip(fields, each, strict=False)) for each in events], status)
        return answer["new"] if status == 200 else answer

    def rate(self, ratings, times=10):
        """Tell each user's rating of each item so many times."""
        pairs = [(user, item, reward) for user, own in ratings.items() for item, reward in own.items()]
        self.tell(*((f"{user} {item} {k}", user, item, reward) for k in range(times) for user, item, reward in pairs))

    def stock(self):
        return {each["item"]: (each["sold"], each["held"], each["left"]) for each in self.call("GET", "/items")}


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path, monkeypatch):
    monkeypatch.delenv("ILAP_TOKEN", raising=False)
    if request.param == "postgresql" and POSTGRES not in os.environ:
        pytest.skip(f"{POSTGRES} is not set; scripts/with-postgres sets it where PostgreSQL is installed")
    with new_database(request.param, tmp_path) as location:
        yield location


@contextmanager
def worker(**settings):
    server = uvicorn.Server(uvicorn.Config(create_app(**settings), log_config=None, access_log=False, ws="none"))
    with socket.create_server(("127.0.0.1", 0)) as listener, client_of(listener.getsockname()[1]) as client:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        thread = Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield Shop(client)
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def open_shop(database):
    """Starts one more worker in a thread of this process, with no learner."""
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(worker(database=database, **settings))


@pytest.fixture
def shop(open_shop):
    return open_shop()


@pytest.fixture
def learn(database):
    """Takes a learner's steps, so that a test decides when it learns. With `afresh` it is a new learner."""
    opened = open_database(database)
    lease = Lease(opened)
    parts = []

    def step(afresh=False):
        if afresh or not parts:
            lease.release()
            assert lease.acquire()
            parts[:] = Learner(lease), Pricer(lease)
        for part in parts:
            part.step()

    yield step
    opened.close()


@pytest.fixture
def clock(monkeypatch):
    """The service's time, which stands still but for what a test adds to `now`."""

    class Clock:
        now = 1_800_000_000.0

        def date(self, later):
            return date_of(self.now + later).isoformat()

    own = Clock()
    for module in ("events", "items", "monitoring", "offers", "outcomes", "pricer", "rounds"):
        monkeypatch.setattr(f"ilap_torch.service._{module}.time", lambda: own.now)
    return own
