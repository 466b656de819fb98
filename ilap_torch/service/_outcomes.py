"""An offer is accepted, is declined, or expires."""

from collections import Counter
from collections.abc import Sequence
from time import time

from fastapi import HTTPException
from sqlalchemy import Connection, Row, bindparam, func, select, update

from ilap_torch.service._bodies import MOST_ROWS, SettledOffer, date_of
from ilap_torch.service._database import Database
from ilap_torch.service._stock import end_holds
from ilap_torch.service._tables import items, next_serial, offers, state
from ilap_torch.service._users import keys_of

_IS_HELD = offers.c.outcome.is_(None)
_OFFER = select(offers, items.c.name, state.c.objective).select_from(
    offers.join(items, items.c.place == offers.c.item).join(state, state.c.id == 1)
)
_BY_ID = _OFFER.where(offers.c.id == bindparam("of"))
_DUE = _OFFER.where(_IS_HELD, offers.c.expires <= bindparam("now")).limit(MOST_ROWS)
_NEXT_EXPIRY = select(func.min(offers.c.expires)).where(_IS_HELD)
_SET_OUTCOME = update(offers).where(offers.c.id == bindparam("of"))


def settle(database: Database, offer_id: str, outcome: str) -> SettledOffer:
    """Record that the offer was "accepted" or "declined"."""
    with database.writing() as connection:
        serial = next_serial(connection)
        row = connection.execute(_BY_ID, {"of": offer_id}).first()
        if row is None:
            raise HTTPException(404, "There is no such offer. Give the id from the answer that made it.")
        if row.outcome is None and row.expires > time():
            _end(connection, [row], outcome, serial)
        elif row.outcome in (None, "expired"):
            raise HTTPException(409, f"The offer expired at {date_of(row.expires):%Y-%m-%dT%H:%M:%SZ}.")
        elif row.outcome != outcome:
            raise HTTPException(409, f"The offer was {row.outcome} before, and so cannot be {outcome}.")
    fields = row._asdict() | {"item": row.name, "expires": date_of(row.expires), "outcome": outcome}
    return SettledOffer.model_validate(fields)


def expire(database: Database) -> None:
    """Give back the seats of the offers whose time is up. Whoever needs the stock does this, so no timer has to."""
    now = time()
    while _is_any_due(database, now):
        with database.writing() as connection:
            serial = next_serial(connection)
            _end(connection, connection.execute(_DUE, {"now": now}).all(), "expired", serial)


def _is_any_due(database: Database, now: float) -> bool:
    with database.reading() as connection:
        next_expiry = connection.scalar(_NEXT_EXPIRY)
    return next_expiry is not None and next_expiry <= now


def _end(connection: Connection, rows: Sequence[Row], outcome: str, serial: int) -> None:
    """Give these held offers their outcome. Since this transaction has the `serial`, no other can do so meanwhile."""
    if not rows:
        return
    connection.execute(_SET_OUTCOME, [{"of": row.id, "outcome": outcome, "serial": serial} for row in rows])
    if rows[0].objective == "revenue":
        # The outcome is feedback, so the learner must know the user.
        keys_of(connection, (row.user for row in rows), serial)
    end_holds(connection, Counter(row.item for row in rows), serial, sell=outcome == "accepted")
