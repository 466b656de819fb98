"""Write requests with their offers, and read them again for a request that comes twice."""

import secrets
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import Connection, bindparam, insert, select

from ilap_torch.service._bodies import Answer, Offer, date_of
from ilap_torch.service._choice import Seat
from ilap_torch.service._stock import hold
from ilap_torch.service._tables import items, listing, offers, requests

_ADD_REQUESTS = insert(requests).returning(requests.c.key, sort_by_parameter_order=True)
_ADD_OFFERS = insert(offers)
_EARLIER = select(requests.c.name, requests.c.key).where(requests.c.name.in_(bindparam("names")))
_OF_REQUEST = (
    select(offers, items.c.name)
    .join_from(offers, items, items.c.place == offers.c.item)
    .where(offers.c.id.between(bindparam("low"), bindparam("high")))
    .order_by(offers.c.id)
)


class Seating(NamedTuple):
    """These are the `seats` for a request's `users`, and the other columns of its row."""

    users: Sequence[str]
    seats: Sequence[Seat]
    name: str | None
    user: str | None = None
    wanted: int = 0
    eligible: bytes | None = None


def write_answers(
    connection: Connection, decisions: Sequence[Seating], item_names: Sequence[str], now: float, expires: float
) -> list[Answer]:
    """Write the requests and their offers, and hold the seats."""
    if not decisions:
        return []
    rows = [
        {"name": each.name, "time": now, "user": each.user, "wanted": each.wanted, "eligible": each.eligible}
        for each in decisions
    ]
    keys = connection.execute(_ADD_REQUESTS, rows).scalars().all()
    by_request = [_offer_rows(each, key, now, expires) for each, key in zip(decisions, keys, strict=True)]
    rows = [row for own in by_request for row in own]
    if rows:
        connection.execute(_ADD_OFFERS, rows)
    # This comes last, since others wait for the items' rows from here until the commit.
    hold(connection, Counter(seat.item for each in decisions for seat in each.seats))
    return [Answer(offers=[_offer(row, item_names[row["item"]]) for row in own]) for own in by_request]


def earlier_answers(connection: Connection, request_ids: Collection[str]) -> dict[str, Answer]:
    """Return the answers that any of these requests have had."""
    if not request_ids:
        return {}
    answers = {}
    for name, key in connection.execute(_EARLIER, {"names": listing(request_ids)}).all():
        rows = connection.execute(_OF_REQUEST, {"low": _prefix(key), "high": _prefix(key + 1)})
        answers[name] = Answer(offers=[_offer(row._asdict(), row.name) for row in rows])
    return answers


def _offer_rows(decision: Seating, key: int, now: float, expires: float) -> list[dict[str, Any]]:
    return [
        {
            "id": f"{_prefix(key)}{rank:04x}{secrets.token_hex(8)}",
            "user": decision.users[seat.user],
            "item": seat.item,
            "price": seat.price,
            "propensity": seat.propensity,
            "chance": seat.chance,
            "time": now,
            "expires": expires,
        }
        for rank, seat in enumerate(decision.seats)
    ]


def _prefix(key: int) -> str:
    """Return what the ids of a request's offers begin with."""
    return f"{key:012x}"


def _offer(row: dict[str, Any], item: str) -> Offer:
    return Offer.model_validate(row | {"item": item, "expires": date_of(row["expires"])})
