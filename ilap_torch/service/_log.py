"""This module holds the log of offers and their outcomes, as `ilap backtest` and `ilap evaluate` read it."""

import io
import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import IO, Any

from sqlalchemy import Connection, Double, Row, Text, cast, null, select, union_all

from ilap_torch.service._bodies import date_of
from ilap_torch.service._database import Database
from ilap_torch.service._tables import events, items, offers, state, users

# So many rows are fetched at a time.
_CHUNK = 5000
_NO_TEXT = cast(null(), Text)
_NO_NUMBER = cast(null(), Double)

_OFFERS = select(
    offers.c.user,
    offers.c.item,
    offers.c.time.label("arrival"),
    offers.c.time,
    _NO_NUMBER.label("reward"),
    offers.c.id,
    offers.c.price,
    offers.c.propensity,
    offers.c.outcome,
)
_EVENTS = (
    select(
        users.c.name,
        events.c.item,
        events.c.received,
        events.c.time,
        events.c.reward,
        _NO_TEXT.label("id"),
        _NO_NUMBER.label("price"),
        _NO_NUMBER.label("propensity"),
        _NO_TEXT.label("outcome"),
    )
    .join_from(events, users, users.c.key == events.c.user)
    .where(events.c.reward.is_not(None))
)


def written_log(database: Database) -> IO[bytes]:
    """Return the log in a file with no name. So a slow reader holds no transaction, and a failure cuts no log short."""
    from ilap_torch.data import write_pairs

    file = io.TextIOWrapper(tempfile.TemporaryFile(), encoding="utf-8", newline="")  # noqa: SIM115
    with database.reading() as connection:
        names = connection.scalars(select(items.c.name).order_by(items.c.place)).all()
        for_revenue = connection.scalar(select(state.c.objective)) == "revenue"
        if for_revenue:
            rows = _purchases(connection)
        else:
            rows = _rewards(connection)
        outcome = "bought" if for_revenue else "reward"
        headings = outcome, "price", "propensity", "time", "offer", "outcome"
        write_pairs(file, headings, (_cells(row, value, names[row.item]) for row, value in rows))
    file.seek(0)
    return file.detach()


def _cells(row: Row, value: float | None, item: str) -> list[Any]:
    moment = date_of(row.time).isoformat(timespec="milliseconds")
    return [row.user, item, value, row.price, row.propensity, moment, row.id, row.id and (row.outcome or "held")]


def _purchases(connection: Connection) -> Iterator[tuple[Row, float | None]]:
    for row in connection.execute(_OFFERS.order_by(offers.c.id).execution_options(yield_per=_CHUNK)):
        bought = None
        if row.outcome is not None:
            bought = int(row.outcome == "accepted")
        yield row, bought


def _rewards(connection: Connection) -> Iterator[tuple[Row, float | None]]:
    query = union_all(_OFFERS, _EVENTS).order_by("user", "item", "arrival")
    rows = connection.execute(query.execution_options(yield_per=_CHUNK))
    for _, of_pair in groupby(rows, lambda row: (row.user, row.item)):
        yield from _matched(of_pair)


def _matched(rows: Iterable[Row]) -> Iterator[tuple[Row, float | None]]:
    """Give each event of one pair to the latest offer before it that has none, and by preference to an accepted one.

    An event with no such offer is a row of its own. An offer that was not taken, and has no event, earned 0.
    """
    accepted: list[Row] = []
    others: list[Row] = []
    for row in rows:
        if row.id is not None:
            (accepted if row.outcome == "accepted" else others).append(row)
        elif waiting := accepted or others:
            yield waiting.pop(), row.reward
        else:
            yield row, row.reward
    for row in accepted + others:
        yield row, 0 if row.outcome in ("declined", "expired") else None
