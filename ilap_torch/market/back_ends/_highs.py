"""HiGHS runs in a process of its own, where it can be stopped on time and cannot print on the caller's output.

HiGHS looks at the clock only now and then, and some of its messages ignore its options. A process is kept for the next
call, and ends when its caller does.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections import deque
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import count
from math import ceil, inf
from pathlib import Path
from threading import Thread
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from ilap_torch.core.progress import progress

OPTIMAL, STOPPED, INFEASIBLE = range(3)
# This is no status of SciPy's: the process did not answer in time, and was ended.
ABANDONED = -1
# HiGHS may take so many seconds beyond its limit to hand in what it has found.
_GRACE = 1.0


class Reply(NamedTuple):
    """This has SciPy's `status` and variables `x`, with an integer search's `bound` or an LP's row `marginals`."""

    status: int
    x: np.ndarray | None = None
    bound: float | None = None
    marginals: np.ndarray | None = None
    message: str = ""


def call(function: str, seconds: float, options: dict[str, Any], **arguments: Any) -> Reply:
    """Call `scipy.optimize`'s "milp" or "linprog" with this time limit."""
    worker = _free_worker()
    try:
        reply = worker.ask((function, arguments | {"options": options | {"time_limit": seconds}}), seconds)
    except BaseException:
        worker.end()
        raise
    if reply.status == ABANDONED:
        worker.end()
    else:
        _idle.append(worker)
    if reply.status > INFEASIBLE:
        raise RuntimeError(f"HiGHS did not solve the market: {reply.message}")
    return reply


def warm_up() -> None:
    """Have a process load SciPy while the caller prepares its program."""
    if not _idle:
        _idle.append(_Worker())


class _Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("_highs_process.py"))]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self._is_ready = False

    def ask(self, request: tuple[str, dict[str, Any]], seconds: float) -> Reply:
        assert self._process.stdin is not None
        if not self._is_ready:
            self._is_ready = self._next_message().result()
        deadline = monotonic() + seconds + _GRACE
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        reply = self._next_message()
        # HiGHS reports nothing as it works, so the bar counts the seconds.
        total = ceil(seconds) if seconds < inf else None
        for _ in progress(count(), "Searching (seconds)", total):
            if wait([reply], min(deadline - monotonic(), 1)).done or monotonic() > deadline:
                break
        if reply.done():
            return Reply(*reply.result())
        return Reply(ABANDONED)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()

    def _next_message(self) -> Future[Any]:
        message: Future[Any] = Future()

        def read() -> None:
            assert self._process.stdout is not None
            try:
                message.set_result(pickle.load(self._process.stdout))
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                message.set_exception(RuntimeError("The process that runs HiGHS has ended. It may be out of memory."))

        Thread(target=read, daemon=True).start()
        return message


_idle: deque[_Worker] = deque()


def _free_worker() -> _Worker:
    """Return an idle process that is still alive, or else a new one."""
    with suppress(IndexError):
        while not (worker := _idle.pop()).is_alive():
            worker.end()
        return worker
    return _Worker()


@atexit.register
def _end_all() -> None:
    while _idle:
        _idle.pop().end()


if sys.platform != "win32":
    # A forked child must not talk to its parent's processes.
    os.register_at_fork(after_in_child=_idle.clear)
