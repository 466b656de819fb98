"""Refuse requests that come from the wrong place, lack the token or are too large, before anything reads them."""

import secrets
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"


class Guard:
    """This is ASGI middleware. A page on any site can make a browser call loopback, so loopback alone is no guard.

    Args:
        app: what it guards.
        token: what every request but /health must bear. With none, only loopback is served.
        hosts: the names, besides loopback's, that the Host header may have. "*" allows any.
        most_bytes: the limit on a body.
    """

    def __init__(self, app: ASGIApp, token: str, hosts: tuple[str, ...], most_bytes: int) -> None:
        self._app = app
        self._token = token.encode()
        self._hosts = {host.lower() for host in hosts}
        self._most_bytes = most_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        try:
            self._check_source(scope, headers)
            self._check_token(scope, headers)
            self._check_size(int(headers.get("content-length", 0)))
        except HTTPException as refusal:
            response = JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
            return await response(scope, receive, send)
        size = 0

        async def receive_some() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            self._check_size(size)
            return message

        await self._app(scope, receive_some, send)

    def _check_source(self, scope: Scope, headers: Headers) -> None:
        # A Unix socket has no port.
        address, port = scope.get("server") or ("", None)
        if not self._token and port is not None and not is_loopback(address):
            raise HTTPException(403, "With no ILAP_TOKEN, the service answers only on loopback.")
        host = headers.get("host", "").lower()
        name = _name_in(host)
        if not (is_loopback(name) or self._hosts & {name, "*"}):
            raise HTTPException(403, "The Host header names another host. To allow it, give --allow-host and a token.")
        origin = headers.get("origin")
        if origin is not None and origin.lower().partition("://")[2] != host:
            raise HTTPException(403, "The Origin header names another site, whose pages may not call the service.")

    def _check_token(self, scope: Scope, headers: Headers) -> None:
        if not self._token or scope["path"] == "/health":
            return
        scheme, _, token = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not secrets.compare_digest(token.strip().encode("latin-1"), self._token):
            detail = "The token is missing or wrong. Send the header Authorization: Bearer, and then ILAP_TOKEN."
            raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})

    def _check_size(self, size: int) -> None:
        if size > self._most_bytes:
            raise HTTPException(413, f"The body is larger than {self._most_bytes:,} bytes. Send it in parts.")


def _name_in(host: str) -> str:
    """Return a Host header without its port."""
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
