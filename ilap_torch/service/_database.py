"""Transactions on SQLite or PostgreSQL are on disk when they end."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from ilap_torch.core.errors import InputError

# A transaction waits so long for a connection or a lock, and then the database counts as unavailable.
_PATIENCE_SECONDS = 15
# PostgreSQL ends a transaction whose client has been silent for so long, so that a dead machine holds no lock.
_SILENT_SECONDS = 60
# Emptying SQLite's log holds up the writers, so it waits only so long for the readers.
_SCRUB_SECONDS = 0.2
# Each process has at most so many connections that may be in use at once.
_CONNECTIONS = 5


class UnavailableError(Exception):
    """The database is there, but is not the one that this process began with."""


# What is raised when the database is lost, full or too busy.
FAILURES = DBAPIError, PoolTimeoutError, UnavailableError


def cause_of(error: Exception) -> str:
    """Return the first line of a failure's message. The rest may quote a user's id."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0]


class Database:
    """A database is reached through one engine that writes and one that reads. Neither connects before it must."""

    writer: Engine
    reader: Engine
    # What to call it in a message, without any password.
    name: str

    def writing(self) -> AbstractContextManager[Connection]:
        """Return a transaction that commits at its end, unless there was an error."""
        return self.writer.begin()

    def reading(self) -> AbstractContextManager[Connection]:
        """Return a transaction that sees the database as it was at one moment."""
        return self.reader.begin()

    def create(self) -> None:
        """Make the database if it is not there, and if that is up to us."""

    def exclude_others(self, connection: Connection) -> None:
        """Make other transactions that call this wait for this one, even if there are no tables yet."""

    def scrub(self) -> bool:
        """Remove what was deleted from the files too, as far as that is up to us. Return false to be asked again."""
        return True

    def close(self) -> None:
        """Close the connections. New ones are made as they are needed, so this makes it safe to fork."""
        self.writer.dispose()
        self.reader.dispose()


def open_database(location: str) -> Database:
    """Return the database at this path or URL."""
    if "://" not in location:
        return _Sqlite(Path(location))
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        raise InputError("Write the database's URL as postgresql://USER:PASSWORD@HOST/NAME.") from None
    kind = url.get_backend_name()
    if kind in ("postgresql", "postgres"):
        return _Postgres(url)
    if kind == "sqlite" and url.database:
        return _Sqlite(Path(url.database))
    raise InputError("The database must be the path of a file for SQLite, or a URL that begins with postgresql://.")


def _engine(url: URL | str, connections: int, **options: Any) -> Engine:
    return create_engine(
        url,
        pool_size=connections,
        max_overflow=0,
        pool_timeout=_PATIENCE_SECONDS,
        pool_use_lifo=True,
        hide_parameters=True,
        **options,
    )


class _Postgres(Database):
    def __init__(self, url: URL) -> None:
        self.name = url.set(query={}).render_as_string(hide_password=True)
        timeouts = {
            "connect_timeout": "5",
            "keepalives_idle": "5",
            "keepalives_interval": "5",
            "tcp_user_timeout": str(1000 * _PATIENCE_SECONDS),
        }
        url = url.set(drivername="postgresql+psycopg", query=timeouts | dict(url.query))
        self.writer = _engine(url, _CONNECTIONS, isolation_level="READ COMMITTED")
        self.reader = _engine(url, _CONNECTIONS, isolation_level="REPEATABLE READ")
        event.listen(self.writer, "connect", self._limit_waits)

    @staticmethod
    def _limit_waits(connection: Any, _: object) -> None:
        connection.execute(f"SET lock_timeout = '{_PATIENCE_SECONDS}s'")
        connection.execute(f"SET idle_in_transaction_session_timeout = '{_SILENT_SECONDS}s'")
        connection.commit()

    def exclude_others(self, connection: Connection) -> None:
        connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('ilap'))")


class _Sqlite(Database):
    """SQLite has one writer at a time. A process's threads queue for one connection, which is fairer than its lock."""

    def __init__(self, path: Path) -> None:
        if path.name == ":memory:":
            raise InputError("The workers cannot share a database in memory. Name a file.")
        self._path = path.expanduser().resolve()
        self.name = str(path)
        url = URL.create("sqlite", database=str(self._path))
        self.writer = _engine(url, 1, creator=self._connect)
        self.reader = _engine(url, _CONNECTIONS, creator=self._connect)

    def create(self) -> None:
        if not self._path.exists():
            self._path.touch(mode=0o600)

    def writing(self) -> AbstractContextManager[Connection]:
        # A transaction that began by reading could not wait for the lock.
        return self._transaction(self.writer, "BEGIN IMMEDIATE")

    def reading(self) -> AbstractContextManager[Connection]:
        return self._transaction(self.reader, "BEGIN")

    def scrub(self) -> bool:
        try:
            with closing(self._connect(_SCRUB_SECONDS)) as connection:
                [was_busy, *_] = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        except sqlite3.OperationalError:
            return False
        return not was_busy

    @contextmanager
    def _transaction(self, engine: Engine, begin: str) -> Iterator[Connection]:
        with engine.begin() as connection:
            # SQLite would go on writing to a file that has been deleted or replaced, and all of that would be lost.
            identity = self._identity()
            if identity is None or connection.info.setdefault("file", identity) != identity:
                connection.invalidate()
                self.close()
                raise UnavailableError("its file has been moved or deleted")
            connection.exec_driver_sql(begin)
            yield connection

    def _identity(self) -> int | None:
        try:
            return self._path.stat().st_ino
        except OSError:
            return None

    def _connect(self, patience: float = _PATIENCE_SECONDS) -> sqlite3.Connection:
        address = f"{self._path.as_uri()}?mode=rw"
        connection = sqlite3.connect(address, patience, isolation_level=None, check_same_thread=False, uri=True)
        for setting in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "secure_delete = ON"):
            connection.execute(f"PRAGMA {setting}")
        return connection
