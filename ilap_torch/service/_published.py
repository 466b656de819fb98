"""This module holds what the learner publishes: each user's scores, a prior for the others, and a plan of prices.

Scores are in the units of the rewards, and have a row for each item. Under welfare its one column is the item's
optimistic worth. Under revenue a second has the scale s in P(bought) = sigmoid((worth - price) / s).
"""

import io
import json
from collections.abc import Mapping
from time import time
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, delete, insert, select

from ilap_torch.service._features import Probe, weights_of
from ilap_torch.service._tables import published

# Before anything is published, worths are half of the top of the scale, and a sigmoid's scale is an eighth of it.
_GUESSES = np.array([0.5, 0.125], np.float32)
# Choices go by logit, at a temperature of this share of the scores' spread. That shares out the ties.
TEMPERATURE = 0.02


class Newcomers(NamedTuple):
    """This holds the scores of users who have no feedback.

    Attributes:
        stranger: those [M, W] of one who has no features either.
        probes: the features of some others, as JSON. Each has just one.
        effects: how their worths [M, P] differ from the stranger's.
        tried: whether each item [M] has any feedback.
        top: the top of the reward scale.
    """

    stranger: np.ndarray
    probes: np.ndarray
    effects: np.ndarray
    tried: np.ndarray
    top: np.ndarray


class Plan(NamedTuple):
    """This holds the prices as of a `time`, after so many `requests`, and how they move until the next plan.

    Attributes:
        costs: what a seat of each item [M] is worth to later requests.
        posted: the prices [M] for revenue, or NaN.
        steps: how far each cost [M] moves for a seat that is taken ahead of an even pace.
        left: the seats [M] that were to be sold.
        taken: the seats [M] that had been, with the share `acceptance` of those that were held.
        seconds: the time [M] that was left for them, or infinity.
        to_come: with no clock, the requests [M] that were left for them, or else infinity.
        spread: the deviation of the scores.
    """

    time: np.ndarray
    requests: np.ndarray
    costs: np.ndarray
    posted: np.ndarray
    steps: np.ndarray
    left: np.ndarray
    taken: np.ndarray
    seconds: np.ndarray
    to_come: np.ndarray
    acceptance: np.ndarray
    spread: np.ndarray


# The database holds each record under this name.
_STORED_AS = {Newcomers: "prior", Plan: "plan"}


def publish(connection: Connection, record: Newcomers | Plan) -> None:
    name = _STORED_AS[type(record)]
    content = io.BytesIO()
    np.savez(content, **record._asdict())
    connection.execute(delete(published).where(published.c.name == name))
    connection.execute(insert(published).values(name=name, time=time(), content=content.getvalue()))


def fetch(connection: Connection, name: str) -> dict[str, np.ndarray] | None:
    """Return the fields of the "prior" or the "plan", if it has been published."""
    content = connection.scalar(select(published.c.content).where(published.c.name == name))
    if content is None:
        return None
    return dict(np.load(io.BytesIO(content), allow_pickle=False))


def padded(numbers: np.ndarray, count: int, filling: Any) -> np.ndarray:
    """Return so many rows: these, and the `filling` for any items that came after they were published."""
    rows = np.empty((count, *numbers.shape[1:]), numbers.dtype)
    rows[len(numbers) :] = filling
    rows[: len(numbers)] = numbers[:count]
    return rows


class Scorer:
    """This gives any user's scores for `count` items, from the fields of the `Newcomers` if there is one."""

    def __init__(self, fields: Mapping[str, Any] | None, count: int, for_revenue: bool, top: float | None) -> None:
        self._width = 2 if for_revenue else 1
        if fields:
            prior = Newcomers(**fields)
        else:
            prior = self._guess(top or 1.0)
        self.top = float(prior.top)
        self.tried = padded(prior.tried, count, False)
        self._stranger = padded(prior.stranger, count, prior.stranger.mean(0))
        self._probes = [Probe(*each) for each in json.loads(str(prior.probes))]
        self._effects = padded(prior.effects, count, 0)

    def scores(self, stored: bytes | None, features: str | None) -> np.ndarray:
        """Return the scores [M, W] of a user with these columns of the table of users."""
        if stored:
            own = np.frombuffer(stored, "<f4").reshape(-1, self._width)
            return padded(own, len(self._stranger), self._stranger[len(own) :])
        if not features:
            return self._stranger
        scores = self._stranger.copy()
        scores[:, 0] += self._effects @ weights_of(json.loads(features), self._probes)
        return scores

    def _guess(self, top: float) -> Newcomers:
        stranger = top * _GUESSES[None, : self._width]
        return Newcomers(stranger, np.array("[]"), np.zeros((0, 0)), np.zeros(0, bool), np.array(top))
