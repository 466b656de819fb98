"""This module holds the lock that makes one process the learner.

It runs out unless it is renewed, so that another can take over.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from time import time

from sqlalchemy import Connection, select, update

from ilap_torch.service._database import Database
from ilap_torch.service._tables import lease

# A learner that has been silent for so long is taken to be dead. It renews its lease several times as often.
SECONDS = 10.0


class LostLeaseError(Exception):
    """Another process has become the learner, or the settings have changed."""


class Lease:
    """Only its holder can publish, even where the machines' clocks differ."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._name = secrets.token_hex(8)

    def acquire(self) -> bool:
        """Take the lease if it is free, and say whether it was."""
        with self.database.reading() as connection:
            if connection.execute(select(lease.c.until)).scalar_one() > time():
                return False
        with self.database.writing() as connection:
            taking = update(lease).where(lease.c.until <= time()).values(holder=self._name, until=time() + SECONDS)
            return bool(connection.execute(taking).rowcount)

    @contextmanager
    def writing(self, **values: float) -> Iterator[Connection]:
        """Return a transaction in which this process surely holds the lease. It is renewed, and gets these `values`."""
        with self.database.writing() as connection:
            renewal = update(lease).where(lease.c.holder == self._name).values({"until": time() + SECONDS} | values)
            if not connection.execute(renewal).rowcount:
                raise LostLeaseError
            yield connection

    def renew(self, **values: float) -> None:
        with self.writing(**values):
            pass

    def release(self) -> None:
        with self.database.writing() as connection:
            connection.execute(update(lease).where(lease.c.holder == self._name).values(holder=None, until=0))
