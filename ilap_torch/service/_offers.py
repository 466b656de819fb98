"""Answer requests as they come. The seats are held in the transaction that writes the offers."""

import random
from collections.abc import Sequence
from time import time

import numpy as np
from fastapi import HTTPException
from sqlalchemy import Connection
from sqlalchemy.exc import IntegrityError

from ilap_torch.service._answers import Seating, earlier_answers, write_answers
from ilap_torch.service._bodies import Answer, Request, stored_features
from ilap_torch.service._choice import seats_for_request
from ilap_torch.service._database import Database
from ilap_torch.service._items import unknown_item
from ilap_torch.service._outcomes import expire
from ilap_torch.service._settings import Settings
from ilap_torch.service._stock import SeatGoneError
from ilap_torch.service._users import describe
from ilap_torch.service._view import View


def serve_requests(database: Database, settings: Settings, batch: Sequence[Request]) -> list[Answer | Exception]:
    """Return each request's answer, or what is wrong with it. One thread at a time may call this."""
    # This is drawn once, so that it does not depend on how often the transaction is tried.
    by_lot = [random.random() < settings.randomise for _ in batch]

    start = time()
    clashes = 0
    while True:
        try:
            replies = _attempt(database, batch, by_lot, settings.hold, start)
        except SeatGoneError:
            continue
        except IntegrityError:
            # Another worker has had one of these requests too, and its answer is there by now.
            clashes += 1
            if clashes > len(batch):
                raise
            continue
        if replies is not None:
            return replies
        expire(database)


def _attempt(
    database: Database, batch: Sequence[Request], by_lot: Sequence[bool], hold: float, start: float
) -> list[Answer | Exception] | None:
    """Answer the batch in one transaction. Return None if some holds had ended by `start`, and must expire first."""
    replies = None
    try:
        with database.writing() as connection:
            # A view stays with its connection, and so does not outlive a lost database. It is put back only after
            # the commit, since it counts the seats that are taken here.
            kept = connection.info
            view = kept.pop("view", None) or View()
            view.refresh(connection, {request.user for request in batch})
            if view.next_expiry > start:
                replies = _replies(connection, view, batch, by_lot, hold)
    except SeatGoneError:
        view.is_miscounted = True
        kept["view"] = view
        raise
    kept["view"] = view
    return replies


def _replies(
    connection: Connection, view: View, batch: Sequence[Request], by_lot: Sequence[bool], hold: float
) -> list[Answer | Exception]:
    if any(by_lot):
        view.recount(connection)
    now = time()
    # A request with no id goes by its place in the batch.
    labels: list[str | int] = [request.request_id or place for place, request in enumerate(batch)]
    replies: dict[str | int, Answer | Exception] = {}
    replies.update(earlier_answers(connection, [label for label in labels if isinstance(label, str)]).items())
    decisions: dict[str | int, Seating] = {}
    new_features: dict[str, str | None] = {}
    for label, request, is_drawn in zip(labels, batch, by_lot, strict=True):
        if label in replies or label in decisions:
            continue
        known = view.features(request.user)
        if request.features is None:
            features = known
        else:
            features = stored_features(request.features)
        try:
            decisions[label] = _decide(view, request, features, is_drawn, now)
        except HTTPException as refusal:
            replies[label] = refusal
            continue
        if features != known:
            new_features[request.user] = features

    describe(connection, new_features)
    # Two workers that wrote the same ids in different orders would wait for each other.
    order = sorted(decisions, key=str)
    answers = write_answers(connection, [decisions[label] for label in order], view.names, now, now + hold)
    replies.update(zip(order, answers, strict=True))
    return [replies[label] for label in labels]


def _decide(view: View, request: Request, features: str | None, by_lot: bool, now: float) -> Seating:
    left = view.left(now)
    eligible = None
    if request.eligible is not None:
        mask = _mask(view, request.eligible)
        left *= mask
        eligible = np.packbits(mask).tobytes()
    seats = seats_for_request(view, view.scores(request.user, features), left, request.count, by_lot, now)
    view.count_request([seat.item for seat in seats])
    return Seating([request.user], seats, request.request_id, request.user, request.count, eligible)


def _mask(view: View, names: Sequence[str]) -> np.ndarray:
    mask = np.zeros(len(view.names), bool)
    for name in names:
        if name not in view.places:
            raise unknown_item(name)
        mask[view.places[name]] = True
    return mask
