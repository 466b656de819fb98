"""This module holds the routes."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Annotated, Any

from fastapi import Body, FastAPI, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST

from ilap_torch import __version__
from ilap_torch.service import _bodies as bodies
from ilap_torch.service import _monitoring as monitoring
from ilap_torch.service._batches import Batches
from ilap_torch.service._bodies import Id
from ilap_torch.service._database import open_database
from ilap_torch.service._errors import handle_errors
from ilap_torch.service._events import add_events, retract_event
from ilap_torch.service._guard import Guard
from ilap_torch.service._items import list_items, put_item
from ilap_torch.service._log import written_log
from ilap_torch.service._offers import serve_requests
from ilap_torch.service._outcomes import expire, settle
from ilap_torch.service._rounds import play_round
from ilap_torch.service._settings import Settings
from ilap_torch.service._setup import set_up
from ilap_torch.service._users import delete_user

# The log is sent in pieces of so many bytes.
_PIECE = 2**16


def create_app(**settings: Any) -> FastAPI:
    """Get the database ready, and return a worker for a server of your own. It may be forked.

    Args:
        settings: those of `Settings`.
    """
    checked = Settings(**settings)
    set_up(checked)
    return worker_app(checked)


def worker_app(settings: Settings) -> FastAPI:
    """Return a worker for a database that is ready."""
    database = open_database(settings.database)
    batches = Batches(partial(serve_requests, database, settings))
    # The pages that FastAPI would serve load their scripts from other sites.
    app = FastAPI(title="ilap", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(Guard, token=settings.token, hosts=settings.hosts, most_bytes=bodies.MOST_BYTES)
    app.add_middleware(monitoring.Timer)
    handle_errors(app)

    @app.post("/offers")
    async def offers(request: bodies.Request) -> bodies.Answer:
        """Offer one user the best seats that are worth their price, and hold them."""
        return await batches.ask(request)

    @app.post("/offers/{id}/accept")
    def accept(id: Id) -> bodies.SettledOffer:
        """Sell the seat."""
        return settle(database, id, "accepted")

    @app.post("/offers/{id}/decline")
    def decline(id: Id) -> bodies.SettledOffer:
        """Give the seat back."""
        return settle(database, id, "declined")

    @app.post("/rounds")
    def rounds(round: bodies.RoundRequest) -> bodies.Answer:
        """Allocate all that is left among these users, exactly, and hold the seats."""
        return play_round(database, settings, round)

    @app.post("/events")
    def events(batch: Annotated[list[bodies.Event], Body(max_length=bodies.MOST_ROWS)]) -> bodies.Receipt:
        """Record rewards. An id that is known replaces that event."""
        return bodies.Receipt(new=add_events(database, batch))

    @app.delete("/events/{id:path}")
    def retract(id: Id) -> dict[str, bool]:
        """Go on as if the event had never come."""
        retract_event(database, id)
        return {"deleted": True}

    @app.delete("/users/{user:path}")
    def remove(user: Id) -> dict[str, bool]:
        """Delete the user, with their features, events, requests and offers."""
        delete_user(database, user)
        return {"deleted": True}

    @app.put("/items/{item:path}")
    def item(item: Id, terms: bodies.ItemTerms) -> bodies.Item:
        """Add an item, or change its terms."""
        return put_item(database, item, terms)

    @app.get("/items")
    def items() -> list[bodies.Item]:
        """List the items, with their seats and prices."""
        return list_items(database)

    @app.get("/log", response_class=StreamingResponse)
    def log() -> StreamingResponse:
        """Give the offers and their outcomes as CSV."""
        expire(database)
        file = written_log(database)
        return StreamingResponse(_pieces(file), media_type="text/csv")

    @app.get("/health")
    def health() -> bodies.Health:
        """Say whether the database answers, and how fresh the model is."""
        return monitoring.health(database)

    @app.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """Give the metrics in Prometheus's format."""
        return Response(monitoring.metrics(database), media_type=CONTENT_TYPE_LATEST)

    return app


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        while piece := file.read(_PIECE):
            yield piece
