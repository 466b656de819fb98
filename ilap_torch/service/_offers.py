"""Answer a request or a round. The seats are held in the transaction that writes the offers."""

import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from time import time

import numpy as np
from fastapi import HTTPException
from sqlalchemy import Connection, Row, bindparam, insert, select
from sqlalchemy.exc import IntegrityError

from ilap_torch.service._bodies import MOST_ROUND_PAIRS, Answer, Offer, Request, Round, date_of, stored_features
from ilap_torch.service._choice import Seat, seats_for_request, seats_for_round
from ilap_torch.service._database import Database
from ilap_torch.service._items import unknown_item
from ilap_torch.service._outcomes import expire
from ilap_torch.service._settings import Settings
from ilap_torch.service._stock import SeatGoneError, hold
from ilap_torch.service._tables import offers, requests, users
from ilap_torch.service._users import describe
from ilap_torch.service._view import View

# A round may make so many offers, which are written while the stock is locked.
_MOST_ROUND_OFFERS = 50_000

_ADD_REQUEST = insert(requests).returning(requests.c.key)
_ADD_OFFERS = insert(offers)
_OF_REQUEST = select(offers).where(offers.c.id.between(bindparam("low"), bindparam("high"))).order_by(offers.c.id)


class Desk:
    """It makes offers. Any number of threads may share it, and any number of desks may share a database."""

    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def serve(self, request: Request) -> Answer:
        if request.features is not None:
            describe(self._database, request.user, stored_features(request.features))
        # This is drawn once, so that it does not depend on how often the transaction is tried.
        by_lot = secrets.SystemRandom().random() < self._settings.randomise

        def answer(connection: Connection, view: View, glance: Row, now: float) -> Answer:
            eligible = None if request.eligible is None else _mask(view, request.eligible)
            if by_lot:
                view.recount(connection)
            left = view.left(now) if eligible is None else view.left(now) * eligible
            scores = view.scorer.scores(glance.scores, glance.features)
            seats = seats_for_request(view, scores, left, request.count, by_lot, now, view.draws)
            row = {
                "name": request.request_id,
                "time": now,
                "user": request.user,
                "wanted": request.count,
                "eligible": None if eligible is None else np.packbits(eligible).tobytes(),
            }
            return self._write(connection, row, [request.user], seats, now)

        return self._transact(answer, request.user, request.request_id)

    def play(self, round: Round) -> Answer:
        demands = _demands(round)
        # The solver is loaded before the stock is locked.
        from ilap_torch.market import require_solver

        require_solver("auto", 1, 1)

        def answer(connection: Connection, view: View, glance: Row, now: float) -> Answer:
            _require_small(view, demands, now)
            query = select(users.c.name, users.c.scores, users.c.features).where(users.c.name.in_(round.users))
            known = {name: view.scorer.scores(*columns) for name, *columns in connection.execute(query)}
            row = {"name": round.request_id, "time": now, "user": None, "wanted": 0, "eligible": None}
            view.recount(connection, lock=True)
            seats = []
            if demands.any() and view.left(now).any():
                stranger = view.scorer.scores(None, None)
                scores = np.stack([known.get(name, stranger) for name in round.users])
                seats = seats_for_round(view, scores, demands, self._settings.randomise, now, view.draws)
            return self._write(connection, row, round.users, seats, time())

        return self._transact(answer, None, round.request_id)

    def _transact(
        self, answer: Callable[[Connection, View, Row, float], Answer], user: str | None, request_id: str | None
    ) -> Answer:
        """Try until it commits. Each failure means that another request has succeeded."""
        has_expired = False
        has_clashed = False
        while True:
            try:
                with self._database.writing() as connection:
                    view = View.of(connection)
                    glance = view.refresh(connection, user, request_id)
                    now = time()
                    if glance.earlier is not None:
                        return _earlier_answer(connection, view, glance.earlier)
                    if has_expired or glance.next_expiry is None or glance.next_expiry > now:
                        return answer(connection, view, glance, now)
                expire(self._database)
                has_expired = True
            except SeatGoneError:
                continue
            except IntegrityError:
                # The same request has come twice at once, and the other's answer is there by now.
                if has_clashed:
                    raise
                has_clashed = True

    def _write(
        self, connection: Connection, request: dict, names: Sequence[str], seats: Sequence[Seat], now: float
    ) -> Answer:
        key = connection.execute(_ADD_REQUEST, request).scalar_one()
        rows = [
            {
                "id": f"{_prefix(key)}{rank:04x}{secrets.token_hex(8)}",
                "user": names[seat.user],
                "item": seat.item,
                "price": seat.price,
                "propensity": seat.propensity,
                "chance": seat.chance,
                "time": now,
                "expires": now + self._settings.hold,
            }
            for rank, seat in enumerate(seats)
        ]
        if rows:
            connection.execute(_ADD_OFFERS, rows)
        # This comes last, since others wait for the items' rows from here until the commit.
        hold(connection, Counter(seat.item for seat in seats))
        return _answer(View.of(connection), rows)


def _prefix(key: int) -> str:
    """Return what the ids of a request's offers begin with."""
    return f"{key:012x}"


def _earlier_answer(connection: Connection, view: View, key: int) -> Answer:
    rows = connection.execute(_OF_REQUEST, {"low": _prefix(key), "high": _prefix(key + 1)})
    return _answer(view, [row._asdict() for row in rows])


def _answer(view: View, rows: Sequence[dict]) -> Answer:
    shown = (row | {"item": view.names[row["item"]], "expires": date_of(row["expires"])} for row in rows)
    return Answer(offers=[Offer.model_validate(row) for row in shown])


def _mask(view: View, names: Sequence[str]) -> np.ndarray:
    mask = np.zeros(len(view.names), bool)
    for name in names:
        if name not in view.places:
            raise unknown_item(name)
        mask[view.places[name]] = True
    return mask


def _demands(round: Round) -> np.ndarray:
    """Return each user's demand [N]."""
    names = round.users
    demands = round.demands
    if len(set(names)) < len(names):
        raise HTTPException(422, "users has an id twice. Keep one, and give it a greater demand.")
    if isinstance(demands, dict):
        if not demands.keys() <= set(names):
            raise HTTPException(422, "demands has an id that is not among the users.")
        return np.array([demands.get(name, 0) for name in names], np.int64)
    if isinstance(demands, list) and len(demands) != len(names):
        raise HTTPException(422, f"There are {len(names)} users and {len(demands)} demands. Give one for each.")
    return np.full(len(names), demands, np.int64)


def _require_small(view: View, demands: np.ndarray, now: float) -> None:
    pairs = len(demands) * len(view.names)
    if pairs > MOST_ROUND_PAIRS:
        raise HTTPException(422, f"A round may have {MOST_ROUND_PAIRS:,} users x items, and this has {pairs:,}.")
    left = view.left(now)
    most = min(np.minimum(demands, np.count_nonzero(left)).sum(), np.minimum(left, len(demands)).sum())
    if most > _MOST_ROUND_OFFERS:
        raise HTTPException(422, f"A round may make {_MOST_ROUND_OFFERS:,} offers, and this could make {most:,}.")
