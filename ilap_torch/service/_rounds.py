"""Answer a round. It takes all that is left, so the stock is locked while it is solved."""

from time import time

import numpy as np
from fastapi import HTTPException

from ilap_torch.service._answers import Seating, earlier_answers, write_answers
from ilap_torch.service._bodies import Answer, RoundRequest
from ilap_torch.service._choice import seats_for_round
from ilap_torch.service._database import Database
from ilap_torch.service._outcomes import expire
from ilap_torch.service._settings import Settings
from ilap_torch.service._tables import next_serial
from ilap_torch.service._view import View

# These limits keep the lock to a second or two.
_MOST_PAIRS = 2**22
_MOST_OFFERS = 20_000


def play_round(database: Database, settings: Settings, round: RoundRequest) -> Answer:
    # Only a worker that plays rounds pays for loading the solver, and it does so before the stock is locked.
    from ilap_torch.market import require_solver

    demands = _demands(round)
    require_solver("auto", 1, 1)
    expire(database)
    with database.writing() as connection:
        # With this, no item's terms change, and no other round begins.
        next_serial(connection)
        request_ids = [round.request_id] if round.request_id else []
        for answer in earlier_answers(connection, request_ids).values():
            return answer
        view = View()
        view.refresh(connection, round.users)
        view.recount(connection, lock=True)
        left = view.left(time())
        _require_small(left, demands)
        seats = []
        if demands.any() and left.any():
            scores = np.stack([view.scores(name, view.features(name)) for name in round.users])
            seats = seats_for_round(view, scores, demands, settings.randomise, time())
        now = time()
        decision = Seating(round.users, seats, round.request_id)
        [answer] = write_answers(connection, [decision], view.names, now, now + settings.hold)
    return answer


def _demands(round: RoundRequest) -> np.ndarray:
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


def _require_small(left: np.ndarray, demands: np.ndarray) -> None:
    pairs = len(demands) * len(left)
    if pairs > _MOST_PAIRS:
        raise HTTPException(422, f"A round may have {_MOST_PAIRS:,} users x items, and this has {pairs:,}.")
    wanted = np.minimum(demands, np.count_nonzero(left)).sum()
    most = min(wanted, np.minimum(left, len(demands)).sum())
    if most > _MOST_OFFERS:
        raise HTTPException(422, f"A round may make {_MOST_OFFERS:,} offers, and this could make {most:,}.")
