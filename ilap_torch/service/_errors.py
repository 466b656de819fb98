"""Turn errors into answers whose `detail` is one sentence that names the cause."""

import logging
from time import monotonic
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from ilap_torch.service._database import FAILURES, cause_of

logger = logging.getLogger(__name__)
# While the database is unavailable, a worker says so in its log this often.
_QUIET_SECONDS = 10


def handle_errors(app: FastAPI) -> None:
    quiet_until = 0.0

    async def unavailable(_: Request, error: Exception) -> JSONResponse:
        nonlocal quiet_until
        if monotonic() > quiet_until:
            logger.warning("The database or the disk is unavailable: %s", cause_of(error))
            quiet_until = monotonic() + _QUIET_SECONDS
        # The cause may name the database's host, and /health needs no token.
        detail = "The database is lost, full or too busy; the service's log says which. Try again with the same ids."
        return JSONResponse({"detail": detail}, 503, {"Retry-After": "1"})

    for kind in (*FAILURES, OSError):
        app.add_exception_handler(kind, unavailable)
    app.add_exception_handler(RequestValidationError, _invalid)


async def _invalid(request: Request, error: Any) -> JSONResponse:
    first = error.errors()[0]
    if isinstance(error.body, bytes):
        detail = "The body must be JSON, with the header Content-Type: application/json."
    elif first["type"] == "json_invalid":
        detail = f"The body is not JSON: {first['ctx']['error']} at character {first['loc'][1]}."
    else:
        # The steps after a field's name are those of the types that it might have had.
        steps = [str(step) for step in first["loc"][1:] if not str(step).startswith(("constrained-", "function-"))]
        detail = f"{'.'.join(steps) or 'The body'}: {first['msg'].removeprefix('Value error, ')}."
    return JSONResponse({"detail": detail.encode(errors="replace").decode()}, 422)
