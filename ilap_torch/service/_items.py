"""Add, restock and list items."""

from time import time
from typing import Any

from fastapi import HTTPException
from sqlalchemy import Connection, Row, func, insert, select, update

from ilap_torch.service._bodies import MOST_ROWS, Item, ItemTerms, date_of, stored_features
from ilap_torch.service._database import Database
from ilap_torch.service._outcomes import expire
from ilap_torch.service._tables import items, next_serial
from ilap_torch.service._view import REQUEST_COUNT, View


def put_item(database: Database, name: str, terms: ItemTerms) -> Item:
    expire(database)
    with database.writing() as connection:
        serial = next_serial(connection)
        old = connection.execute(select(items).where(items.c.name == name).with_for_update()).first()
        values = _changed_columns(connection, terms, old) | {"serial": serial}
        if old is None:
            place = connection.execute(select(func.count()).select_from(items)).scalar_one()
            if place >= MOST_ROWS:
                raise HTTPException(409, f"There are {MOST_ROWS:,} items, which is the limit. Restock an old one.")
            connection.execute(insert(items).values({"place": place, "name": name, "sold": 0, "held": 0} | values))
        elif terms.capacity < old.sold + old.held:
            raise HTTPException(
                409,
                f"The capacity must be at least {old.sold + old.held}, since {old.sold} seats are sold and "
                f"{old.held} are held. It counts all the seats that the item has had.",
            )
        else:
            connection.execute(update(items).where(items.c.place == old.place).values(values))
    [item] = _listed(database, items.c.name == name)
    return item


def list_items(database: Database) -> list[Item]:
    expire(database)
    return _listed(database)


def unknown_item(name: str) -> HTTPException:
    return HTTPException(422, f"There is no item {name!r}. Add it with PUT /items/{{item}}; its capacity may be 0.")


def _changed_columns(connection: Connection, terms: ItemTerms, old: Row | None) -> dict[str, Any]:
    if old:
        given = terms.model_fields_set
    else:
        given = set(ItemTerms.model_fields)
    values: dict[str, Any] = {"capacity": terms.capacity}
    if "floor" in given:
        values["floor"] = terms.floor or 0.0
    if "features" in given:
        values["features"] = stored_features(terms.features)
    if "closes" in given:
        values["closes"] = terms.closes and terms.closes.timestamp()
    # What was expected before one closing time says nothing of another.
    if "expected" in given or (old and values.get("closes", old.closes) != old.closes):
        values["expected"] = terms.expected
        values["stated"] = time()
        values["requests_before"] = connection.scalar(select(REQUEST_COUNT))
    return values


def _listed(database: Database, *conditions: Any) -> list[Item]:
    with database.reading() as connection:
        view = View()
        view.refresh(connection)
        prices = view.quotes(time()).prices
        rows = connection.execute(select(items).where(*conditions).order_by(items.c.place)).all()
    return [
        Item(
            item=row.name,
            capacity=row.capacity,
            sold=row.sold,
            held=row.held,
            left=row.capacity - row.sold - row.held,
            price=prices[row.place],
            floor=row.floor,
            closes=None if row.closes is None else date_of(row.closes),
            expected=row.expected,
        )
        for row in rows
    ]
