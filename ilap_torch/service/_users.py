"""Add, describe and delete users."""

from collections import Counter
from collections.abc import Iterable, Mapping

from fastapi import HTTPException
from sqlalchemy import Connection, bindparam, delete, insert, select, update

from ilap_torch.service._database import Database
from ilap_torch.service._stock import end_holds
from ilap_torch.service._tables import events, listing, next_serial, offers, requests, users

_CHANGE = update(users).where(users.c.key == bindparam("of"))


def keys_of(connection: Connection, names: Iterable[str], serial: int) -> dict[str, int]:
    """Return these users' keys, after adding any who have none. The transaction must have taken this `serial`."""
    wanted = dict.fromkeys(names)
    query = select(users.c.name, users.c.key).where(users.c.name.in_(listing(wanted)))
    keys = {row.name: row.key for row in connection.execute(query)}
    new = [{"name": name, "serial": serial} for name in wanted if name not in keys]
    if new:
        added = connection.execute(insert(users).returning(users.c.name, users.c.key), new)
        keys |= {row.name: row.key for row in added}
    return keys


def describe(connection: Connection, features: Mapping[str, str | None]) -> None:
    """Give these users these features."""
    if not features:
        return
    serial = next_serial(connection)
    keys = keys_of(connection, features, serial)
    in_order = sorted(keys, key=keys.__getitem__)
    rows = [{"of": keys[name], "features": features[name], "serial": serial} for name in in_order]
    connection.execute(_CHANGE, rows)


def delete_user(database: Database, name: str) -> None:
    """Delete all that names this user. Seats that were held come back, and those that were accepted stay sold."""
    with database.writing() as connection:
        serial = next_serial(connection)
        asked = connection.execute(delete(requests).where(requests.c.user == name)).rowcount
        deletion = delete(offers).where(offers.c.user == name).returning(offers.c.item, offers.c.outcome)
        theirs = connection.execute(deletion).all()
        blanking = update(users).where(users.c.name == name).values(name=None, features=None, scores=None)
        key = connection.scalar(blanking.values(serial=serial).returning(users.c.key))
        if not (asked or theirs or key):
            raise HTTPException(404, "There is no such user. They were never seen, or have been deleted already.")
        connection.execute(delete(events).where(events.c.user == key))
        end_holds(connection, Counter(row.item for row in theirs if row.outcome is None), serial)
    database.scrub()
