"""Start the workers and the learner, and start any of them again that dies."""

import logging
import multiprocessing
import os
import signal
import socket
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from threading import Thread
from time import monotonic, sleep

import uvicorn

from ilap_torch.core.errors import InputError, check_number, check_whole
from ilap_torch.core.signals import leave
from ilap_torch.service._app import worker_app
from ilap_torch.service._database import open_database
from ilap_torch.service._guard import is_loopback
from ilap_torch.service._learning import learn
from ilap_torch.service._monitoring import shared_metrics
from ilap_torch.service._settings import Settings
from ilap_torch.service._setup import set_up

logger = logging.getLogger(__name__)
# A process that dies is started again after this pause, so that one which always fails does not take a whole core.
_PAUSE_SECONDS = 0.2
# When the service stops, its processes have so long to finish their requests.
_GRACE_SECONDS = 5
# So many connections may wait for a worker.
_BACKLOG = 2048


def serve(settings: Settings, host: str = "127.0.0.1", port: int = 8000, workers: int = 1) -> None:
    """Serve until a signal comes.

    Args:
        settings: those of the service.
        host, port: where to listen. Port 0 takes any that is free.
        workers: how many processes answer requests. With 0 there is only the learner.
    """
    check_whole("--workers", workers, 0)
    if not is_loopback(host):
        if not settings.token:
            raise InputError(f"Other machines could reach {host}. Set ILAP_TOKEN to a long secret first.")
        # Callers may know this machine by any name, and no other site's page has the token.
        settings = replace(settings, hosts=settings.hosts or ("*",))

    with ExitStack() as stack:
        listener = None
        if workers:
            listener = stack.enter_context(listen(host, port))
        set_up(settings)
        # After a stop, SQLite's main file then holds everything.
        stack.callback(open_database(settings.database).scrub)
        stack.enter_context(shared_metrics())
        jobs = [("learner", partial(learn, settings))]
        if listener:
            jobs += [("worker", partial(_work, settings, listener))] * workers
            address = f"[{host}]" if ":" in host else host
            logger.info("Serving on http://%s:%d", address, listener.getsockname()[1])
        _supervise(jobs)


def listen(host: str, port: int) -> socket.socket:
    check_number("--port", port, 0, 65535)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        raise InputError(f"Could not listen on {host}:{port}: {error.strerror}. Give another --port.") from None
    # Connections inherit this. Without it, an answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _supervise(jobs: Sequence[tuple[str, Callable[[], None]]]) -> None:
    processes: dict[int, BaseProcess] = {}
    try:
        while True:
            for place, (name, job) in enumerate(jobs):
                if place not in processes or not processes[place].is_alive():
                    processes[place] = _start(name, job)
            wait([process.sentinel for process in processes.values()])
            sleep(_PAUSE_SECONDS)
    finally:
        for process in processes.values():
            process.terminate()
        deadline = monotonic() + _GRACE_SECONDS
        for process in processes.values():
            process.join(max(deadline - monotonic(), 0))
            process.kill()
            process.join()


def _start(name: str, job: Callable[[], None]) -> BaseProcess:
    process = multiprocessing.get_context("spawn").Process(target=_run, args=(job,), name=name)
    process.start()
    logger.info("Started a %s as process %d", name, process.pid)
    return process


def _run(job: Callable[[], None]) -> None:
    """Run a job in a new process, which does not outlive its parent."""
    # Ctrl-C reaches every process, and the parent answers it for all.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    notes = logging.getLogger("ilap_torch")
    notes.addHandler(logging.StreamHandler())
    notes.setLevel(logging.INFO)
    Thread(target=_follow_parent, daemon=True).start()
    job()


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _work(settings: Settings, listener: socket.socket) -> None:
    # A path may hold a user's id, so requests are not logged.
    config = uvicorn.Config(
        worker_app(settings), access_log=False, log_level="warning", proxy_headers=False, ws="none", backlog=_BACKLOG
    )
    uvicorn.Server(config).run([listener])
