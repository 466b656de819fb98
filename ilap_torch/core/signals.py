"""This module holds requests to stop, as signals bring them."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

import psutil

# A scheduler's warning that the time is nearly up. submitit chooses it in this way, and Windows has none.
_WARNING = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
STOPS = (signal.SIGINT, signal.SIGTERM, *([_WARNING] if _WARNING else []))
# Wrappers such as `timeout` pass on a signal that the process has got already.
_ECHO_SECONDS = 1.0


@contextmanager
def handling(handler: Callable[[int, Any], Any], numbers: Iterable[int] = STOPS) -> Iterator[dict[int, Any]]:
    """Yield the earlier handlers, and put them back afterwards. Outside the main thread there are none to set."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield before
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


def leave(number: int, frame: object = None) -> None:
    """Exit with the status of a process that the signal killed, but clean up on the way."""
    raise SystemExit(128 + number)


class StopRequest:
    """This notes the first signal. A later Ctrl-C ends this process and its descendants at once."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._time = 0.0

    def note(self, number: int) -> bool:
        """Note a signal, and say whether it is the first."""
        if self.received is None:
            # The time is set first, or an echo that came in between would pass for a later Ctrl-C.
            self._time = monotonic()
            self.received = number
            return True
        if number == signal.SIGINT and monotonic() - self._time > _ECHO_SECONDS:
            for descendant in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    descendant.kill()
            os._exit(128 + number)
        return False
