"""Take, correct and retract events."""

from collections.abc import Sequence
from hashlib import blake2b
from time import time

from fastapi import HTTPException
from sqlalchemy import Connection, Row, insert, select, update

from ilap_torch.service._bodies import Event
from ilap_torch.service._database import Database
from ilap_torch.service._items import unknown_item
from ilap_torch.service._tables import events, items, listing, next_serial, users
from ilap_torch.service._users import keys_of

_WITHDRAW = update(events).values(item=None, reward=None, time=None, received=None)


def add_events(database: Database, batch: Sequence[Event]) -> int:
    """Store all of the batch or none, and return how many of its ids were new.

    An id that is known replaces that event, unless it was retracted.
    """
    by_digest = {_digest(event.id): event for event in batch}
    with database.writing() as connection:
        serial = next_serial(connection)
        places = _places(connection, {event.item for event in batch})
        query = select(events, users.c.name).join_from(events, users, users.c.key == events.c.user)
        known = {row.digest: row for row in connection.execute(query.where(events.c.digest.in_(listing(by_digest))))}
        now = time()
        rows = [_row(event, digest, places[event.item], known.get(digest), now) for digest, event in by_digest.items()]
        rows = [row for row in rows if _is_news(row, known.get(row["digest"]))]

        replaced = [known[row["digest"]].key for row in rows if row["digest"] in known]
        if replaced:
            connection.execute(_WITHDRAW.where(events.c.key.in_(listing(replaced))).values(digest=None, serial=serial))
        if rows:
            keys = keys_of(connection, (row["user"] for row in rows), serial)
            connection.execute(insert(events), [row | {"user": keys[row["user"]], "serial": serial} for row in rows])
    return len(by_digest) - len(known)


def retract_event(database: Database, event_id: str) -> None:
    with database.writing() as connection:
        serial = next_serial(connection)
        withdrawal = _WITHDRAW.where(events.c.digest == _digest(event_id), events.c.reward.is_not(None))
        if not connection.execute(withdrawal.values(serial=serial)).rowcount:
            raise HTTPException(404, "There is no such event. It never came, or is gone already.")
    database.scrub()


def _digest(event_id: str) -> bytes:
    return blake2b(event_id.encode(), digest_size=16).digest()


def _places(connection: Connection, names: set[str]) -> dict[str, int]:
    query = select(items.c.name, items.c.place).where(items.c.name.in_(listing(names)))
    places = {row.name: row.place for row in connection.execute(query)}
    if len(places) < len(names):
        raise unknown_item(min(names - places.keys()))
    return places


def _row(event: Event, digest: bytes, item: int, old: Row | None, now: float) -> dict:
    """Return the event's row, with its user's name. A correction keeps the times that it does not give."""
    received = old.received if old else now
    usual_time = old.time if old else now
    return {
        "digest": digest,
        "user": event.user,
        "item": item,
        "reward": event.reward,
        "time": event.time.timestamp() if event.time else usual_time,
        "received": received,
    }


def _is_news(row: dict, old: Row | None) -> bool:
    if old is None:
        return True
    is_retracted = old.reward is None
    is_same = (row["user"], row["item"], row["reward"], row["time"]) == (old.name, old.item, old.reward, old.time)
    return not (is_retracted or is_same)
