"""This module holds the only statements that change how many seats are held and sold."""

from collections.abc import Mapping

from sqlalchemy import Connection, bindparam, update

from ilap_torch.service._tables import items

_ITEM = items.c.place == bindparam("at")
_SEATS = bindparam("seats", type_=items.c.held.type)
_HAS_ROOM = items.c.sold + items.c.held + _SEATS <= items.c.capacity
_HOLD = update(items).where(_ITEM, _HAS_ROOM).values(held=items.c.held + _SEATS)
_END_HOLD = (
    update(items)
    .where(_ITEM)
    .values(held=items.c.held - _SEATS, sold=items.c.sold + bindparam("sales"), serial=bindparam("change"))
)


class SeatGoneError(Exception):
    """Another request has taken a seat. The transaction is to be undone and tried again."""


def hold(connection: Connection, seats: Mapping[int, int]) -> None:
    """Hold so many seats of the items in these places, if all of them are there."""
    rows = [{"at": place, "seats": seats[place]} for place in sorted(seats)]
    if rows and connection.execute(_HOLD, rows).rowcount < len(rows):
        raise SeatGoneError


def end_holds(connection: Connection, seats: Mapping[int, int], serial: int, sell: bool = False) -> None:
    """Give back so many held seats of the items in these places, or else `sell` them."""
    for place in sorted(seats):
        count = seats[place]
        sales = count if sell else 0
        connection.execute(_END_HOLD, {"at": place, "seats": count, "sales": sales, "change": serial})
