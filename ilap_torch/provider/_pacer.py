"""A `Pacer` serves one request at a time, behind the caller's own ids."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from math import isfinite
from threading import Lock
from time import time as present
from typing import Any, NamedTuple

import numpy as np
import torch

from ilap_torch.core.devices import standard_settings, to_host
from ilap_torch.core.errors import InputError, check_number
from ilap_torch.core.frames import in_order, is_pandas
from ilap_torch.market import Traffic
from ilap_torch.matrices import LazyMatrix, is_small
from ilap_torch.policies import Pacing
from ilap_torch.provider._types import Ids, Moment, Served
from ilap_torch.provider._vocabulary import Id, Vocabulary, as_list


class Day(NamedTuple):
    """This is all that is saved of a pacer: its `items`, their `capacities` [M], the seats `left` [M], and its
    `traffic`.
    """

    items: Sequence[Id]
    capacities: np.ndarray
    left: np.ndarray
    traffic: Traffic

    @classmethod
    def begun(
        cls, items: Vocabulary, capacities: np.ndarray, expected: float, opens: Moment | None, closes: Moment | None
    ) -> "Day":
        expected = check_number("expected", expected, 0, exclusive=True)
        if closes is None and opens is not None:
            raise InputError("opens has no effect without closes. Give both, or closes alone.")
        if closes is None:
            return cls(items.ids, capacities, capacities, Traffic(expected))
        start = _seconds(opens)
        end = _seconds(closes)
        if not start < end:
            when = "now, which is" if opens is None else "opens, which is"
            raise InputError(
                f"closes must be after {when} {start:.15g}, and is {end:.15g}. A date with no zone is UTC."
            )
        return cls(items.ids, capacities, capacities, Traffic(expected, start, end))

    def among(self, items: Vocabulary) -> "Day":
        """Return the day for these items. Those that it does not have get no seats."""
        places = {name: place for place, name in enumerate(self.items)}
        chosen = np.array([places.get(name, -1) for name in items.ids], np.int64)
        capacities = np.append(self.capacities, 0)[chosen]
        left = np.append(self.left, 0)[chosen]
        return Day(items.ids, capacities, left, replace(self.traffic))

    def stored(self) -> dict[str, Any]:
        seats = {"capacities": torch.tensor(self.capacities), "left": torch.tensor(self.left)}
        return seats | {"traffic": asdict(self.traffic.blurred())}

    @classmethod
    def restored(cls, items: Vocabulary, stored: dict[str, Any]) -> "Day":
        return cls(items.ids, stored["capacities"].numpy(), stored["left"].numpy(), Traffic(**stored["traffic"]))


class Pacer:
    """A pacer serves requests as they come, at prices that make the seats last. `Provider.pacer` makes one.

    It learns the day's traffic, and from `release` how often its offers are taken. Any number of threads may share it.

    Example:
        >>> pacer = Provider(["ann", "bo"], ["bar"]).pacer({"bar": 1}, expected=1)
        >>> pacer.serve("ann").item, pacer.serve("bo")
        ('bar', None)
        >>> pacer.release("bar")
        >>> pacer.left.tolist()
        [1]
    """

    def __init__(
        self, users: Vocabulary, items: Vocabulary, capacities: np.ndarray, pacing: Pacing, unit: float
    ) -> None:
        self._users = users
        self._items = items
        self._capacities = capacities
        self._pacing = pacing
        self._pace = pacing.pace
        self._unit = unit
        self._scores = _rows(pacing.scores)
        self._lock = Lock()

    @property
    def left(self) -> np.ndarray:
        """Return the seats left [M], in the order of the provider's items."""
        return self._day().left

    def serve(self, user_id: Id, eligible: Ids | None = None, time: Moment | None = None) -> Served | None:
        """Take a seat for one request. That costs time in the number of items, and none in the number of users.

        Args:
            user_id: one that the provider had when it made the pacer.
            eligible: the ids of the items that are allowed, or a mask [M]. None allows all.
            time: of the request, for a pacer with a clock. The default is now.

        Returns:
            The item and its price, or None if no seat is left that is worth its price to this user.

        Raises:
            InputError: if an id is unknown.
        """
        if isinstance(user_id, torch.Tensor):
            user_id = user_id.item()
        user = self._users.place(user_id)
        allowed = None
        if eligible is not None:
            allowed = self._allowed(eligible)
        moment = _seconds(time)
        with self._lock:
            sale = self._pace.serve(user, self._scores(user), allowed, moment)
        if sale is None:
            return None
        item, price = sale
        pacing = self._pacing
        return Served(self._items.ids[item], max(price + pacing.reserve - pacing.discount, pacing.floor) * self._unit)

    def release(self, item_id: Id) -> None:
        """Take back a seat that was served, as when the user declines it or cancels.

        Args:
            item_id: its item.

        Raises:
            InputError: if none of that item's seats is out, since one more could be oversold.
        """
        if isinstance(item_id, torch.Tensor):
            item_id = item_id.item()
        item = self._items.place(item_id)
        with self._lock:
            if self._pace.left[item] >= self._capacities[item]:
                raise InputError(f"No seat of {item_id!r} has been served, or all have been released already.")
            self._pace.release(item)

    def expect(self, requests: float) -> None:
        """Revise how many requests are still to come, from news that the pacer cannot have.

        Args:
            requests: from now on.
        """
        requests = check_number("requests", requests, 0)
        with self._lock:
            self._pace.expect(requests)

    def _day(self) -> Day:
        with self._lock:
            left = self._pace.left[: len(self._items)].copy()
            return Day(self._items.ids, self._capacities, left, replace(self._pace.traffic))

    def _allowed(self, eligible: Ids) -> np.ndarray:
        allowed = np.zeros(len(self._items), dtype=bool)
        names = as_list(eligible)
        if names and all(isinstance(name, bool) for name in names):
            if len(names) != len(allowed):
                raise InputError(f"A mask of eligible items needs {len(allowed)} entries, not {len(names)}.")
            if is_pandas(eligible):
                return np.array(in_order(eligible, self._items.ids, "eligible"), bool)
            return np.array(names, bool)
        allowed[self._items.places(names)] = True
        return allowed


def _seconds(moment: Moment | None) -> float:
    if moment is None:
        return present()
    if isinstance(moment, int | float) and isfinite(moment):
        return float(moment)
    from ilap_torch.provider._attributes import moments

    return float(moments([moment])[0])


def _rows(scores: LazyMatrix) -> Callable[[int], np.ndarray]:
    """Return a function from a user to their scores [M]. Only a small market's are all held."""
    if is_small(scores.shape):
        return to_host(scores.dense()).astype(np.float64).__getitem__

    @standard_settings()
    def row(user: int) -> np.ndarray:
        return to_host(next(scores.blocks([torch.tensor([user]).to(scores.device)])))[0]

    # What all rows share is worked out with the first.
    row(0)
    return row
