"""This is the learner's process: it waits for the lease, and then learns in one thread and prices in another."""

import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event
from time import monotonic, sleep

from ilap_torch.service._database import FAILURES, cause_of, open_database
from ilap_torch.service._lease import SECONDS, Lease, LostLeaseError
from ilap_torch.service._settings import Settings

logger = logging.getLogger(__name__)
# A step is followed by a rest as long as itself, and at least so long.
_REST_SECONDS = 0.1
# It looks so often whether the lease has come free, or the database is back.
_WAIT_SECONDS = 0.5
# Where the cores are all busy, requests come first.
_NICENESS = 10


def learn(settings: Settings) -> None:
    """Be the learner whenever no other process is, until a signal ends this one."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    database = open_database(settings.database)
    last_cause = None
    while True:
        lease = Lease(database)
        try:
            if lease.acquire():
                last_cause = None
                _hold(lease)
        except LostLeaseError:
            logger.info("This process is no longer the learner")
        except FAILURES as error:
            if cause_of(error) != last_cause:
                logger.warning("The learner waits for the database: %s", cause_of(error))
            last_cause = cause_of(error)
        sleep(_WAIT_SECONDS)


def _hold(lease: Lease) -> None:
    """Work until any thread fails. Nothing is kept after that, since the database may be another when it is back."""
    stopping = Event()
    with ThreadPoolExecutor(2) as threads:
        try:
            renewing = threads.submit(_repeat, lease.renew, SECONDS / 4, stopping)
            # Only the process that has the lease pays for loading torch.
            from ilap_torch.service._learner import Learner
            from ilap_torch.service._pricer import Pricer

            pricing = threads.submit(_repeat, Pricer(lease).step, _REST_SECONDS, stopping)
            _repeat(Learner(lease).step, _REST_SECONDS, stopping)
        finally:
            stopping.set()
            with suppress(*FAILURES):
                lease.release()
    renewing.result()
    pricing.result()


def _repeat(step: Callable[[], None], least_rest: float, stopping: Event) -> None:
    try:
        while not stopping.is_set():
            start = monotonic()
            step()
            stopping.wait(max(monotonic() - start, least_rest))
    finally:
        stopping.set()
