"""The only statements that change how many seats are held and sold."""

from collections.abc import Mapping

from sqlalchemy import Connection, bindparam, select, update

from ilap_torch.service._tables import items
from ilap_torch.service._view import View

_ITEM = items.c.place == bindparam("at")
_SEATS = bindparam("seats", type_=items.c.held.type)
_HOLD = (
    update(items)
    .where(_ITEM, items.c.sold + items.c.held + _SEATS <= items.c.capacity)
    .values(held=items.c.held + _SEATS)
    .returning(items.c.sold, items.c.held)
)
_COUNTS = select(items.c.sold, items.c.held).where(_ITEM)
_END_HOLD = (
    update(items)
    .where(_ITEM)
    .values(held=items.c.held - _SEATS, sold=items.c.sold + bindparam("sales"), serial=bindparam("change"))
)


class SeatGoneError(Exception):
    """Another request has taken the seat. The transaction is to be undone and tried again."""


def hold(connection: Connection, seats: Mapping[int, int]) -> None:
    """Hold so many seats of the items in these places, if they are there.

    The view counts only the seats that others have taken, since this transaction may yet be undone.
    """
    view = View.of(connection)
    for place in sorted(seats):
        counts = connection.execute(_HOLD, {"at": place, "seats": seats[place]}).first()
        if counts is None:
            view.sold[place], view.held[place] = connection.execute(_COUNTS, {"at": place}).one()
            raise SeatGoneError
        view.sold[place] = counts.sold
        view.held[place] = counts.held - seats[place]


def end_holds(connection: Connection, seats: Mapping[int, int], serial: int, sell: bool = False) -> None:
    """Give back so many held seats of the items in these places, or else `sell` them."""
    for place in sorted(seats):
        count = seats[place]
        connection.execute(_END_HOLD, {"at": place, "seats": count, "sales": count if sell else 0, "change": serial})
