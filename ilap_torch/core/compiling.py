"""Compile with Numba once for all processes, and keep the result where that is possible."""

import logging
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba import config, njit
from numba.core import event

logger = logging.getLogger(__name__)

# Numba renews a function's cached code only when its own file changes, so the name of that code holds this.
_HELPERS_VERSION = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in ("simd.py", "heaps.py")))
# Far longer than compiling takes. After it the lock's holder is taken to have hung.
_LOCK_SECONDS = 120


def compiled(*signatures: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that loads a function's machine code from the cache, or else compiles it now.

    The code frees the GIL. Under `NUMBA_DISABLE_JIT` the function runs as it is written.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        if getattr(config, "DISABLE_JIT", False):
            return function
        function.__qualname__ += f"_{_HELPERS_VERSION:x}"
        with ExitStack() as stack:
            try:
                kernel = njit(nogil=True, cache=True)(function)
                note = "This happens once for each part."
                # Numba's cache has no lock, and the jobs of a sweep start together. Some file systems have none either.
                with suppress(OSError, NotImplementedError):
                    stack.enter_context(FileLock(Path(str(kernel.stats.cache_path), "compile.lock"), _LOCK_SECONDS))
            except RuntimeError:
                kernel = njit(nogil=True)(function)
                note = "To keep it, set NUMBA_CACHE_DIR to a writable folder."
            stack.enter_context(event.install_listener("numba:compile", _Announcer(note)))
            # A full disk fails only the saving, which comes last.
            for signature in signatures:
                with suppress(OSError):
                    kernel.compile(signature)
        kernel.disable_compile()
        return kernel

    return decorate


class _Announcer(event.Listener):
    def __init__(self, note: str) -> None:
        self._note = note

    def on_start(self, event: event.Event) -> None:
        _announce(self._note)

    def on_end(self, event: event.Event) -> None:
        pass


@cache
def _announce(note: str) -> None:
    logger.info("Compiling for this processor, which takes some seconds. %s", note)
