"""Requests from a few connections at once. The client is a bare socket, so that it leaves the cores to the server."""

import asyncio
import json
from collections.abc import Callable
from time import perf_counter

import numpy as np


def hammer(port: int, path: str, body_of: Callable[[], dict], seconds: float, connections: int) -> np.ndarray:
    """Post for so long, and return when each request began and how long it took [K, 2]. All must succeed."""
    times = []

    async def call(end: float) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while (start := perf_counter()) < end:
            body = json.dumps(body_of())
            head = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
            writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
            headers = await reader.readuntil(b"\r\n\r\n")
            answer = await reader.readexactly(int(headers.partition(b"content-length: ")[2].partition(b"\r")[0]))
            if b'"id"' not in answer:
                raise RuntimeError(f"No row was written: {headers!r} {answer!r}")
            times.append((start, perf_counter() - start))
        writer.close()

    async def call_all() -> None:
        end = perf_counter() + seconds
        await asyncio.gather(*(call(end) for _ in range(connections)))

    asyncio.run(call_all())
    return np.array(times)
