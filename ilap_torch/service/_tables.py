"""This module holds the database's tables as they are today. A change to them needs a migration.

Times are seconds since 1970. Each change that others must hear of takes the next `serial` number from the state's row.
That row stays locked until the commit, so a reader who has seen one number has seen all those before it.
"""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import (
    BigInteger,
    CheckConstraint,
    Column,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    text,
    update,
)

metadata = MetaData()
# SQLite counts up only a key of exactly this type.
_Key = BigInteger().with_variant(Integer, "sqlite")


def _index_some(name: str, column: str, condition: str, unique: bool = False) -> Index:
    """Return an index of only those rows that meet the condition."""
    return Index(name, column, unique=unique, sqlite_where=text(condition), postgresql_where=text(condition))


# It has one row.
state = Table(
    "ilap_state",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("serial", BigInteger, nullable=False),
    Column("objective", Text, nullable=False),
    Column("max_reward", Double),
)

# Its one row says which process is the learner, until when, and up to which serial number it has published.
lease = Table(
    "ilap_lease",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("holder", Text),
    Column("until", Double, nullable=False),
    Column("learnt", BigInteger, nullable=False),
)

# The learner's "prior" and "plan". Like the users' scores, they can be made again from the rest.
published = Table(
    "ilap_published",
    metadata,
    Column("name", Text, primary_key=True),
    Column("time", Double, nullable=False),
    Column("content", LargeBinary, nullable=False),
)

# Places count from 0. `closes` and `expected` were given at the time `stated`, after `requests_before` requests.
items = Table(
    "ilap_items",
    metadata,
    Column("place", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False, unique=True),
    Column("serial", BigInteger, nullable=False),
    Column("capacity", BigInteger, nullable=False),
    Column("sold", BigInteger, nullable=False),
    Column("held", BigInteger, nullable=False),
    Column("floor", Double, nullable=False),
    Column("closes", Double),
    Column("expected", Double),
    Column("stated", Double, nullable=False),
    Column("requests_before", BigInteger, nullable=False),
    Column("features", Text),
    CheckConstraint("held >= 0 AND sold + held <= capacity", name="ilap_never_oversold"),
    Index("ilap_items_serial", "serial"),
)

# Only those with feedback or features have a row. Of one who was deleted, just the key and the serial number stay.
users = Table(
    "ilap_users",
    metadata,
    Column("key", _Key, primary_key=True),
    Column("name", Text, unique=True),
    Column("serial", BigInteger, nullable=False),
    Column("features", Text),
    Column("scores", LargeBinary),
    Index("ilap_users_serial", "serial"),
)

# The `name` is the caller's request_id. A round has no `user`, and `eligible` lists places.
requests = Table(
    "ilap_requests",
    metadata,
    Column("key", _Key, primary_key=True),
    Column("name", Text),
    Column("time", Double, nullable=False),
    Column("user", Text),
    Column("wanted", Integer, nullable=False),
    Column("eligible", LargeBinary),
    _index_some("ilap_requests_name", "name", "name IS NOT NULL", unique=True),
    Index("ilap_requests_user", "user"),
    sqlite_autoincrement=True,
)

# An offer is held until it has a serial number and an `outcome`: accepted, declined or expired. The `chance` is that
# which the model gave to its being accepted. Its id sorts by its request's key, and then by its rank in the answer.
offers = Table(
    "ilap_offers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user", Text, nullable=False),
    Column("item", Integer, nullable=False),
    Column("price", Double, nullable=False),
    Column("propensity", Double),
    Column("chance", Double, nullable=False),
    Column("time", Double, nullable=False),
    Column("expires", Double, nullable=False),
    Column("outcome", Text),
    Column("serial", BigInteger),
    Index("ilap_offers_user", "user"),
    _index_some("ilap_offers_held", "expires", "outcome IS NULL"),
    _index_some("ilap_offers_serial", "serial", "serial IS NOT NULL"),
    sqlite_with_rowid=False,
)

# Of the caller's id only a `digest` is kept. An event that is withdrawn loses all but its key and its user, and keeps
# the digest only if it was retracted. The `user` is a key of the users.
events = Table(
    "ilap_events",
    metadata,
    Column("key", _Key, primary_key=True),
    Column("digest", LargeBinary, unique=True),
    Column("serial", BigInteger, nullable=False),
    Column("user", BigInteger, nullable=False),
    Column("item", Integer),
    Column("reward", Double),
    Column("time", Double),
    Column("received", Double),
    Index("ilap_events_serial", "serial"),
    Index("ilap_events_user", "user"),
    sqlite_autoincrement=True,
)

_NEXT_SERIAL = update(state).values(serial=state.c.serial + 1).returning(state.c.serial)


def next_serial(connection: Connection) -> int:
    """Take the next serial number. No other transaction can take one until this one ends."""
    return connection.execute(_NEXT_SERIAL).scalar_one()


def listing(values: Iterable[Any]) -> list[Any]:
    """Return the values for an IN, with repeats up to a power of two. The driver keeps a statement for each length."""
    listed = list(values)
    length = 1 << max(len(listed) - 1, 0).bit_length()
    return listed + listed[-1:] * (length - len(listed))
