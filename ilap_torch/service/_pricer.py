"""Forecast the traffic, rehearse the rest of the sales on the published scores, and publish the plan."""

from collections.abc import Sequence
from math import inf
from time import time
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, select

from ilap_torch.market import Traffic
from ilap_torch.service._lease import Lease
from ilap_torch.service._published import TEMPERATURE, Plan, publish
from ilap_torch.service._rehearsal import Rehearsal
from ilap_torch.service._tables import items, offers, requests, users
from ilap_torch.service._view import View

# The sample has at most so many of the latest requests, and so many pairs. So many offers show how many are accepted.
_MOST_REQUESTS = 2000
_MOST_PAIRS = 2**19
# Until there have been so many requests, known users stand in for the rest.
_LEAST_REQUESTS = 200
# An empty seat loses all its worth, and one that is sold early only a little. So it plans for this quantile of buyers.
_CAUTION = 0.25
# At first the model's chances are taken to be right, with the weight of so many offers.
_PRIOR_OFFERS = 2
# The step for an item's last seat, in deviations of the scores. With more seats left it falls by their root.
_STEP = 0.25
# Scores that are all alike still have a spread of this share of their size.
_LEAST_SPREAD = 0.05
# With nothing new but the time, a plan stands for this share of the time until the next closing.
_SHELF_LIFE = 0.02


class _Requests(NamedTuple):
    """These are the `scores` [S, M, W] and the `eligible` items [S, M] of some requests, and their rate a second."""

    scores: np.ndarray
    eligible: np.ndarray
    rate: float


class _Uptake(NamedTuple):
    """This is the share of the offers that are accepted, and the sales of a request over those that the model gives."""

    acceptance: float
    factor: float


class Pricer:
    """It keeps a forecast for each item that has a closing time or an expected number of requests."""

    def __init__(self, lease: Lease) -> None:
        self._lease = lease
        self._view = View()
        self._forecasts: dict[tuple[int, float], Traffic] = {}
        self._planned_for: object = None
        self._due = inf

    def step(self) -> None:
        """Publish a new plan, if anything has changed that bears on it."""
        view = self._view
        now = time()
        with self._lease.database.reading() as connection:
            view.refresh(connection)
            # Where nothing is paced, the plan holds only the spread of the scores, which requests hardly move.
            is_live = view.for_revenue or self._forecasts
            version = view.serial, view.prior_version, view.requests if is_live else None
            if version == self._planned_for and now < self._due:
                return
            view.recount(connection)
            rows = connection.execute(select(items).order_by(items.c.place)).all()
            is_paced = np.array([row.closes is not None or row.expected is not None for row in rows], bool)
            if not rows:
                return
            sample, wanted = _sample(connection, view, now)
            uptake = _uptake(connection, wanted)

        to_come = self._forecast(rows, view.requests, sample.rate, now)
        plan = _plan(view, sample, uptake, to_come, is_paced, now)
        with self._lease.writing() as connection:
            publish(connection, plan)
        self._planned_for = version
        self._due = now + _SHELF_LIFE * plan.seconds.min(initial=inf)

    def _forecast(self, rows: Sequence[Row], count: int, rate: float, now: float) -> np.ndarray:
        """Return the requests [M] to plan for before each item closes, after this `count` of them so far."""
        forecasts = {}
        to_come = np.zeros(len(rows))
        for row in rows:
            closes = inf if row.closes is None else row.closes
            if closes <= max(now, row.stated) or (closes == inf and row.expected is None):
                continue
            traffic = self._forecasts.get((row.place, row.stated))
            if traffic is None:
                expected = row.expected or max(rate * (closes - row.stated), self._view.left(now).sum(), 1)
                traffic = Traffic(expected, row.stated, closes)
            traffic.count_since(now, max(count - row.requests_before - traffic.requests, 0))
            forecasts[row.place, row.stated] = traffic
            to_come[row.place] = np.quantile(traffic.buyers(), _CAUTION)
        self._forecasts = forecasts
        return to_come


def _sample(connection: Connection, view: View, now: float) -> tuple[_Requests, float]:
    """Return requests like those to come, and how many offers each wants on average."""
    count = len(view.names)
    size = min(_MOST_REQUESTS, max(_MOST_PAIRS // max(count, 1), _LEAST_REQUESTS))
    latest = select(requests).where(requests.c.user.is_not(None)).order_by(requests.c.key.desc()).limit(size).subquery()
    query = select(latest, users.c.scores, users.c.features).outerjoin(users, users.c.name == latest.c.user)
    real = connection.execute(query).all()
    known = select(users.c.scores, users.c.features).where(users.c.scores.is_not(None)).order_by(users.c.key.desc())
    made_up = connection.execute(known.limit(max(_LEAST_REQUESTS - len(real), 0))).all()

    rows = [view.scorer.scores(row.scores, row.features) for row in [*real, *made_up]]
    scores = np.stack(rows or [view.scorer.scores(None, None)])
    eligible = np.ones(scores.shape[:2], bool)
    for place, row in enumerate(real):
        if row.eligible is not None:
            eligible[place] = np.unpackbits(np.frombuffer(row.eligible, np.uint8), count=count)
    if not real:
        return _Requests(scores, eligible, 0.0), 1.0
    # A few requests in a burst say little of the rate, so they count as those of a second at least.
    rate = len(real) / max(now - min(row.time for row in real), 1)
    return _Requests(scores, eligible, rate), sum(row.wanted for row in real) / len(real)


def _uptake(connection: Connection, wanted: float) -> _Uptake:
    settled = select(offers.c.outcome, offers.c.chance).where(offers.c.serial.is_not(None))
    rows = connection.execute(settled.order_by(offers.c.serial.desc()).limit(_MOST_REQUESTS)).all()
    accepted = _PRIOR_OFFERS + sum(row.outcome == "accepted" for row in rows)
    predicted = _PRIOR_OFFERS + sum(row.chance for row in rows)
    return _Uptake(accepted / (_PRIOR_OFFERS + len(rows)), wanted * accepted / predicted)


def _spread(worths: np.ndarray) -> float:
    return float(max(worths.std(), _LEAST_SPREAD * np.abs(worths).mean(), 1e-12))


def _plan(
    view: View, sample: _Requests, uptake: _Uptake, to_come: np.ndarray, is_paced: np.ndarray, now: float
) -> Plan:
    taken = view.sold + uptake.acceptance * view.held
    left = (view.capacities - taken) * (view.closes > now)
    is_paced = is_paced & (left > 0) & (to_come > 0)
    spread = _spread(sample.scores[..., 0])
    costs = np.zeros(len(left))
    if view.plan:
        posted = view.plan.posted.copy()
    else:
        posted = np.full(len(left), np.nan)

    # What is not paced stays open for as long as anything does.
    buyers = uptake.factor * np.where(is_paced, to_come, to_come.max(initial=1))
    [order] = np.nonzero(left > 0)
    order = order[np.argsort(-buyers[order], stable=True)]
    if len(order) and (is_paced.any() or view.for_revenue):
        rehearsal = Rehearsal(
            sample.scores[:, order],
            sample.eligible[:, order],
            buyers[order],
            left[order],
            is_paced[order],
            view.floors[order],
            view.reserves[order],
            TEMPERATURE * spread,
        )
        costs[order] = rehearsal.costs(view.quotes(now).costs[order])
        if view.for_revenue:
            posted[order] = rehearsal.posted_prices(costs[order])

    has_clock = view.closes < inf
    return Plan(
        time=np.array(now),
        requests=np.array(view.requests),
        costs=costs,
        posted=posted,
        steps=is_paced * _STEP * spread / np.sqrt(np.maximum(left, 1)),
        left=left,
        taken=taken,
        seconds=np.where(is_paced, view.closes - now, inf),
        to_come=np.where(is_paced & ~has_clock, to_come, inf),
        acceptance=np.array(uptake.acceptance),
        spread=np.array(spread),
    )
