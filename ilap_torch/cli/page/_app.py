"""This module holds the page's routes, on loopback."""

import logging
import webbrowser
from base64 import b64encode
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.staticfiles import StaticFiles

from ilap_torch.cli.page._command import Submission, command_for
from ilap_torch.cli.page._reading import reading_of
from ilap_torch.cli.page._solving import messages_of
from ilap_torch.core.errors import InputError
from ilap_torch.service import Guard, listen

logger = logging.getLogger(__name__)
# The files of one request may have so many bytes, and take a third more as text. Larger ones are for the command.
MOST_FILE_BYTES = 30 * 2**20
_HEADERS = [
    ("Content-Security-Policy", "default-src 'self'; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
]


def serve_page(file: Path | None, port: int, open_browser: bool) -> None:
    """Serve the page until a signal comes. It starts with this `file`, if one is given."""
    app = _page_app(_upload_of(file) if file else None)
    with listen("127.0.0.1", port) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/"
        print(address, flush=True)
        logger.info("The page is at that address until you press Ctrl-C")
        if open_browser:
            webbrowser.open(address)
        options: dict[str, Any] = {"access_log": False, "log_level": "warning", "timeout_graceful_shutdown": 1}
        uvicorn.Server(uvicorn.Config(app, headers=_HEADERS, ws="none", **options)).run([listener])


def _upload_of(file: Path) -> dict[str, str]:
    try:
        if file.stat().st_size > MOST_FILE_BYTES:
            raise InputError(f"{file} is larger than the page's {MOST_FILE_BYTES >> 20} MiB. Use `ilap solve`.")
        return {"name": file.name, "content": b64encode(file.read_bytes()).decode()}
    except OSError as error:
        raise InputError(f"Could not read {file}: {error.strerror}.") from None


def _page_app(first: dict[str, str] | None) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.add_middleware(Guard, token="", hosts=(), most_bytes=2 * MOST_FILE_BYTES)

    @app.exception_handler(InputError)
    def refuse(_: Request, error: InputError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 422)

    @app.get("/start")
    def start() -> dict[str, Any]:
        return {"sheet": first, "most_bytes": MOST_FILE_BYTES}

    @app.post("/read")
    def read(choices: Submission) -> dict[str, Any]:
        return reading_of(choices)

    @app.post("/solve")
    def solve(choices: Submission) -> StreamingResponse:
        return StreamingResponse(messages_of(command_for("solve", choices)), media_type="application/x-ndjson")

    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    return app
