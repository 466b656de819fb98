"""Read what has changed in the database since the learner last looked."""

import json
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Select, select

from ilap_torch.service._tables import events, items, offers, state, users

# Rows are turned into arrays so many at a time, since Python's objects take ten times the memory.
_CHUNK = 50_000


class Changes(NamedTuple):
    """This is what came after one serial number, up to `serial`. Users are known by their keys, and items by place.

    Attributes:
        user_features: those of each user who is new or has changed.
        deleted: the users who are gone.
        item_features: those of each item that is new or has changed.
        events: a row for each new event, with its key, user, item, reward and time.
        withdrawn: the keys of the events that no longer stand.
        purchases: under revenue, a row for each offer that has its outcome: its user, item, price, whether it was
            accepted, and its time.
    """

    serial: int
    for_revenue: bool
    max_reward: float | None
    user_features: dict[int, dict[str, Any]]
    deleted: list[int]
    item_features: dict[int, dict[str, Any]]
    events: np.ndarray
    withdrawn: list[int]
    purchases: np.ndarray


def changes_since(connection: Connection, serial: int) -> Changes:
    now = connection.execute(select(state)).one()
    for_revenue = now.objective == "revenue"
    is_there = users.c.name.is_not(None)
    of_users = connection.execute(select(users.c.key, users.c.features, is_there).where(users.c.serial > serial)).all()
    of_items = connection.execute(select(items.c.place, items.c.features).where(items.c.serial > serial))
    standing = select(events.c.key, events.c.user, events.c.item, events.c.reward, events.c.time, events.c.received)
    withdrawn = select(events.c.key).where(events.c.serial > serial, events.c.reward.is_(None))
    settled = select(users.c.key, offers.c.item, offers.c.price, offers.c.outcome == "accepted", offers.c.time)
    settled = settled.join_from(offers, users, users.c.name == offers.c.user).where(offers.c.serial > serial)

    rows = _table(connection, standing.where(events.c.serial > serial, events.c.reward.is_not(None)))
    # An event from the future would make all others late.
    rows[:, 4] = rows[:, 4:].min(1)
    return Changes(
        serial=now.serial,
        for_revenue=for_revenue,
        max_reward=now.max_reward,
        user_features={key: json.loads(features or "{}") for key, features, stays in of_users if stays},
        deleted=[key for key, _, stays in of_users if not stays],
        item_features={place: json.loads(features or "{}") for place, features in of_items},
        events=rows[:, :5],
        withdrawn=list(connection.scalars(withdrawn)),
        purchases=_table(connection, settled) if for_revenue else np.zeros((0, 5)),
    )


def latest_rewards(connection: Connection, count: int) -> np.ndarray:
    """Return a row with the item and the reward of each of so many events."""
    standing = select(events.c.item, events.c.reward).where(events.c.reward.is_not(None))
    return _table(connection, standing.order_by(events.c.key.desc()).limit(count))


def _table(connection: Connection, query: Select) -> np.ndarray:
    result = connection.execute(query.execution_options(yield_per=_CHUNK))
    chunks = [np.array(list(map(tuple, rows)), float) for rows in result.partitions()]
    return np.concatenate([np.zeros((0, len(query.selected_columns))), *chunks])
