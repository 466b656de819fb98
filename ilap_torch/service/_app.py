"""The routes."""

from collections.abc import Iterator
from typing import IO, Annotated, Any

from fastapi import Body, FastAPI, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.concurrency import run_in_threadpool

from ilap_torch import __version__
from ilap_torch.service import _bodies as bodies
from ilap_torch.service import _monitoring as monitoring
from ilap_torch.service._bodies import Id
from ilap_torch.service._database import open_database
from ilap_torch.service._errors import handle_errors
from ilap_torch.service._events import add_events, retract_event
from ilap_torch.service._guard import Guard
from ilap_torch.service._items import list_items, put_item
from ilap_torch.service._log import written_log
from ilap_torch.service._offers import Desk
from ilap_torch.service._outcomes import expire, settle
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
    """Return a worker for a database that is ready.

    Each route hands its work to a thread itself. FastAPI would take a second thread to check the answer.
    """
    database = open_database(settings.database)
    desk = Desk(database, settings)
    # The pages that FastAPI would serve load their scripts from other sites.
    app = FastAPI(title="ilap", version=__version__, docs_url=None, redoc_url=None)
    app.add_middleware(Guard, token=settings.token, hosts=settings.hosts, most_bytes=bodies.MOST_BYTES)
    app.add_middleware(monitoring.Timer)
    handle_errors(app)

    @app.post("/offers")
    async def offers(request: bodies.Request) -> bodies.Answer:
        """Offer one user the best seats that are worth their price, and hold them."""
        return await run_in_threadpool(desk.serve, request)

    @app.post("/offers/{id}/accept")
    async def accept(id: Id) -> bodies.SettledOffer:
        """Sell the seat."""
        return await run_in_threadpool(settle, database, id, "accepted")

    @app.post("/offers/{id}/decline")
    async def decline(id: Id) -> bodies.SettledOffer:
        """Give the seat back."""
        return await run_in_threadpool(settle, database, id, "declined")

    @app.post("/rounds")
    async def rounds(round: bodies.Round) -> bodies.Answer:
        """Allocate all that is left among these users, exactly, and hold the seats."""
        return await run_in_threadpool(desk.play, round)

    @app.post("/events")
    async def events(batch: Annotated[list[bodies.Event], Body(max_length=bodies.MOST_ROWS)]) -> bodies.Receipt:
        """Record rewards. An id that is known replaces that event."""
        return bodies.Receipt(new=await run_in_threadpool(add_events, database, batch))

    @app.delete("/events/{id:path}")
    async def retract(id: Id) -> dict[str, bool]:
        """Go on as if the event had never come."""
        await run_in_threadpool(retract_event, database, id)
        return {"deleted": True}

    @app.delete("/users/{user:path}")
    async def remove(user: Id) -> dict[str, bool]:
        """Delete the user, with their features, events, requests and offers."""
        await run_in_threadpool(delete_user, database, user)
        return {"deleted": True}

    @app.put("/items/{item:path}")
    async def item(item: Id, terms: bodies.Terms) -> bodies.Item:
        """Add an item, or change its terms."""
        return await run_in_threadpool(put_item, database, item, terms)

    @app.get("/items")
    async def items() -> list[bodies.Item]:
        """List the items, with their seats and prices."""
        return await run_in_threadpool(list_items, database)

    @app.get("/log", response_class=StreamingResponse)
    async def log() -> StreamingResponse:
        """Give the offers and their outcomes as CSV."""
        await run_in_threadpool(expire, database)
        file = await run_in_threadpool(written_log, database)
        return StreamingResponse(_pieces(file), media_type="text/csv")

    @app.get("/health")
    async def health() -> bodies.Health:
        """Say whether the database answers, and how fresh the model is."""
        return await run_in_threadpool(monitoring.health, database)

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """Give the metrics in Prometheus's format."""
        return Response(await run_in_threadpool(monitoring.metrics, database), media_type=CONTENT_TYPE_LATEST)

    return app


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        while piece := file.read(_PIECE):
            yield piece
