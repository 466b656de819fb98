"""This module holds a copy of the items and of what was published, and the quotes that follow from them.

One query tells whether the copy is up to date. It can lack only seats that others have taken since, and an attempt to
take one of those fails.
"""

from collections.abc import Collection, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, bindparam, func, select

from ilap_torch.service._published import TEMPERATURE, Plan, Scorer, fetch, padded
from ilap_torch.service._tables import items, listing, offers, published, requests, state, users


def _time_of(name: str) -> Any:
    return select(published.c.time).where(published.c.name == name).scalar_subquery().label(f"{name}_time")


REQUEST_COUNT = select(func.coalesce(func.max(requests.c.key), 0)).scalar_subquery().label("requests")
_GLANCE = select(
    state,
    _time_of("prior"),
    _time_of("plan"),
    REQUEST_COUNT,
    select(func.min(offers.c.expires)).where(offers.c.outcome.is_(None)).scalar_subquery().label("next_expiry"),
    users.c.name,
    users.c.scores,
    users.c.features,
).select_from(state.outerjoin(users, users.c.name.in_(bindparam("users"))))
_CHANGED_ITEMS = select(items).where(items.c.serial > bindparam("seen")).order_by(items.c.place)
_COUNTS = select(items.c.place, items.c.sold, items.c.held).order_by(items.c.place)


class ItemPrices(NamedTuple):
    """These are each item's price [M], and what a seat of it is worth to later requests [M]."""

    prices: np.ndarray
    costs: np.ndarray


class View:
    """A view has an array [M] for each of the items' numbers. What is not stated closes at infinity."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.places: dict[str, int] = {}
        self.capacities = np.zeros(0, np.int64)
        self.sold = np.zeros(0, np.int64)
        self.held = np.zeros(0, np.int64)
        self.floors = np.zeros(0)
        self.closes = np.zeros(0)
        self.for_revenue = False
        self.draws = np.random.default_rng()
        self.plan: Plan | None = None
        self.scorer = Scorer(None, 0, False, None)
        self.is_miscounted = False
        self.requests = 0
        self.next_expiry = inf
        self.serial = -1
        self.prior_version: object = None
        self._plan_version: object = None
        self._users: dict[str, Row] = {}

    def refresh(self, connection: Connection, names: Collection[str] = ()) -> None:
        """Catch up with what has been committed, and read the users with these names."""
        rows = connection.execute(_GLANCE, {"users": listing(names)}).all()
        self._users = {row.name: row for row in rows}
        glance = rows[0]
        self.requests = glance.requests
        self.next_expiry = inf if glance.next_expiry is None else glance.next_expiry
        self.for_revenue = glance.objective == "revenue"
        if glance.serial != self.serial:
            self._take_items(connection.execute(_CHANGED_ITEMS, {"seen": self.serial}).all())
            self.serial = glance.serial

        count = len(self.names)
        version = glance.prior_time, count, glance.objective, glance.max_reward
        if version != self.prior_version:
            self.scorer = Scorer(fetch(connection, "prior"), count, self.for_revenue, glance.max_reward)
            self.prior_version = version
        if (glance.plan_time, count) != self._plan_version:
            self.plan = _plan_for(fetch(connection, "plan"), count)
            self._plan_version = glance.plan_time, count
            self.is_miscounted = True
        if self.is_miscounted:
            self.recount(connection)

    def features(self, name: str) -> str | None:
        """Return the features of one of the users that were last read."""
        return self._users[name].features if name in self._users else None

    def scores(self, name: str, features: str | None) -> np.ndarray:
        """Return the scores [M, W] of such a user. Until any are published for them, they go by these features."""
        own_scores = self._users[name].scores if name in self._users else None
        return self.scorer.scores(own_scores, features)

    def count_request(self, places: list[int]) -> None:
        """Count one more request, which holds a seat of each of these items."""
        self.requests += 1
        self.held[places] += 1

    def recount(self, connection: Connection, lock: bool = False) -> None:
        """Read the seats that others have taken. With `lock`, they take no more until this transaction ends."""
        query = _COUNTS.with_for_update() if lock else _COUNTS
        rows = connection.execute(query).all()[: len(self.names)]
        _, self.sold, self.held = np.array(list(map(tuple, rows)), np.int64).reshape(-1, 3).T
        self.is_miscounted = False

    def left(self, now: float) -> np.ndarray:
        """Return the seats [M] that may be offered."""
        return np.maximum(self.capacities - self.sold - self.held, 0) * (self.closes > now)

    @property
    def reserves(self) -> np.ndarray:
        """No item is offered below this worth [M]. One with no feedback has none, or it might never get any."""
        return self.floors * self.scorer.tried

    @property
    def temperature(self) -> float:
        if self.plan:
            spread = float(self.plan.spread)
        else:
            spread = TEMPERATURE * self.scorer.top
        return TEMPERATURE * spread

    def quotes(self, now: float) -> ItemPrices:
        """Move the plan's prices by how far each item's sales have since run ahead of an even pace, or behind it."""
        plan = self.plan
        costs = np.zeros(len(self.names))
        posted = costs + self.scorer.top / 2
        if plan:
            elapsed = (now - plan.time) / plan.seconds + (self.requests - plan.requests) / plan.to_come
            ahead = self.sold + plan.acceptance * self.held - plan.taken - plan.left * elapsed.clip(0, 1)
            costs = np.maximum(plan.costs + plan.steps * ahead, 0)
            posted = np.where(np.isnan(plan.posted), posted, plan.posted + costs - plan.costs)
        if self.for_revenue:
            return ItemPrices(np.maximum(posted, self.floors), costs)
        return ItemPrices(self.floors + costs, costs)

    def _take_items(self, rows: Sequence[Row]) -> None:
        for row in rows:
            if row.name not in self.places:
                self.places[row.name] = row.place
                self.names.append(row.name)
        if len(self.names) > len(self.capacities):
            for name in ("capacities", "sold", "held", "floors", "closes"):
                setattr(self, name, padded(getattr(self, name), len(self.names), 0))
        for row in rows:
            self.capacities[row.place] = row.capacity
            self.sold[row.place] = row.sold
            self.held[row.place] = row.held
            self.floors[row.place] = row.floor
            self.closes[row.place] = inf if row.closes is None else row.closes


def _plan_for(fields: dict[str, np.ndarray] | None, count: int) -> Plan | None:
    """Return the plan for so many items. Those that it does not know cost nothing yet."""
    if fields is None:
        return None
    fillings = {"costs": 0, "posted": np.nan, "steps": 0, "left": 0, "taken": 0, "seconds": inf, "to_come": inf}
    return Plan(**fields | {name: padded(fields[name], count, filling) for name, filling in fillings.items()})
