"""A provider keeps some events one by one, so that it can learn them again in another order, or without some."""

from collections.abc import Sequence
from copy import copy
from hashlib import blake2b
from itertools import compress
from math import inf
from typing import Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import Shards
from ilap_torch.policies import Events, Feedback, Purchases
from ilap_torch.provider._vocabulary import Id, restored_ids, stored_ids
from ilap_torch.storage.parts import Piece

# The time of the first events that have none, which is before any that a caller would give.
_FIRST = -1e300


class EventLog:
    """The log has a row for each event: its time, user, item and reward, and for a purchase the price.

    The first `learnt` rows have been. One that is withdrawn has the time NaN, and `undone` is the earliest time from
    which what was learnt no longer holds. `latest` is the greatest time so far. Those two times are of all processes'
    logs, and so is whether any has rows `waiting`.

    Of a retracted event it keeps a digest of the id, so that it stays out, and the user, with whom that goes.
    """

    def __init__(self, width: int, shards: Shards) -> None:
        self.shards = shards
        self._rows = np.zeros((0, 1 + width))
        self._size = 0
        self._withdrawn = 0
        self._places: dict[Id, int] = {}
        self._retracted: dict[str, int] = {}
        self.learnt = 0
        self.undone = inf
        self.latest = _FIRST
        self.waiting = False

    def __len__(self) -> int:
        """Count the events that still stand."""
        return self._size - self._withdrawn

    @property
    def unlearnt(self) -> int:
        return self._size - self.learnt

    @property
    def has_ids(self) -> bool:
        return bool(self._places)

    def rows(self, first: int = 0) -> np.ndarray:
        """Return the rows from this place on that still stand."""
        rows = self._rows[first : self._size]
        gone = np.isnan(rows[:, 0])
        return rows[~gone] if gone.any() else rows

    def add(self, events: Events, times: np.ndarray | None, ids: Sequence[Id] | None) -> None:
        """An id that is known replaces its event. With no `times`, that keeps its time and new events come last."""
        rows = np.column_stack([np.full(len(events.users), np.nextafter(self.latest, inf)), *events])
        if times is not None:
            rows[:, 0] = times
        if ids is not None:
            last = dict(zip(ids, range(len(rows)), strict=True))
            if self._retracted:
                last = {name: place for name, place in last.items() if _digest(name) not in self._retracted}
            rows = rows[list(last.values())]
            places = np.array([self._places.get(name, -1) for name in last], int)
            known = places >= 0
            same = np.zeros(len(rows), bool)
            if times is None:
                rows[known, 0] = self._rows[places[known], 0]
            same[known] = (self._rows[places[known]] == rows[known]).all(axis=1)
            self._withdraw(places[known & ~same])
            rows = rows[~same]
            ids = [name for name, again in zip(last, same.tolist(), strict=True) if not again]
        size = self._size + len(rows)
        if size > len(self._rows):
            room = np.zeros((max(size, self._size * 3 // 2) - self._size, rows.shape[1]))
            self._rows = np.concatenate([self._rows[: self._size], room])
        self._rows[self._size : size] = rows
        self._places.update(zip(ids or (), range(self._size, size), strict=False))
        self._size = size
        self.latest = float(rows[:, 0].max(initial=self.latest))
        self._share_marks()

    def retract(self, ids: Sequence[Id]) -> None:
        for name in ids:
            if name not in self._places:
                raise unknown_event(name)
        self.shards.agree()
        places = {name: self._places.pop(name) for name in dict.fromkeys(ids)}
        self._retracted.update((_digest(name), int(self._rows[place, 1])) for name, place in places.items())
        self._withdraw(np.array(list(places.values()), int))
        self._share_marks()

    def mark_learnt(self) -> None:
        self.learnt = self._size
        self.undone = inf
        self.waiting = False

    def _share_marks(self) -> None:
        marks = self.shards.max(np.array([self.latest, -self.undone, self.learnt < self._size])).tolist()
        self.latest = marks[0]
        self.undone = -marks[1]
        self.waiting = bool(marks[2])

    def _withdraw(self, places: np.ndarray) -> None:
        self.undone = float(self._rows[places[places < self.learnt], 0].min(initial=self.undone))
        self._rows[places, 0] = np.nan
        self._withdrawn += len(places)

    def keep(self, after: float = -inf) -> None:
        """Keep only the events that stand and are after this time. A shallow copy of the log is left as it was."""
        self._keep(self._rows[: self._size, 0] > after)

    def move(self, users: np.ndarray, items: np.ndarray) -> None:
        """Move the users and items to these places. Nothing stays of those in -1, and all is to be learnt again."""
        self.keep()
        rows = self._rows[: self._size]
        times = self.shards.gather(np.unique(rows[:, 0]))
        rows[:, 1] = users[rows[:, 1].astype(np.int64)]
        rows[:, 2] = items[rows[:, 2].astype(np.int64)]
        self._keep((rows[:, 1] >= 0) & (rows[:, 2] >= 0))
        self._retracted = {digest: int(users[user]) for digest, user in self._retracted.items() if users[user] >= 0}
        self._rows[: self._size, 0] = _without_borrowed(self._rows[: self._size, 0], times, self.shards)
        self.latest = float(self._rows[: self._size, 0].max(initial=_FIRST))
        self.learnt = self._size
        self.undone = -inf
        self._share_marks()

    def _keep(self, kept: np.ndarray) -> None:
        if kept.all():
            return
        moved = np.where(kept, kept.cumsum() - 1, -1).tolist()
        self._places = {name: moved[place] for name, place in self._places.items() if moved[place] >= 0}
        self._rows = self._rows[: self._size][kept]
        self.learnt = int(kept[: self.learnt].sum())
        self._size = len(self._rows)
        self._withdrawn = 0

    def stored(self) -> dict[str, Any]:
        """Return the log without the events that were withdrawn."""
        log = copy(self)
        log.keep()
        return {
            "rows": torch.tensor(log._rows[: log._size]),
            "ids": stored_ids(log._places),
            "places": torch.from_numpy(np.fromiter(log._places.values(), np.int64, len(log._places))),
            "retracted": log._retracted,
            **{name: getattr(log, name) for name in ("learnt", "undone", "latest", "waiting")},
        }

    @classmethod
    def restored(cls, pieces: Sequence[Piece], shards: Shards) -> "EventLog":
        """Make a log from the events of these pieces' users, in logs that were `stored`."""
        log = cls(0, shards)
        tables: list[np.ndarray] = []
        were_learnt = []
        for piece in pieces:
            rows = piece.state["rows"].numpy()
            places = piece.state["places"].numpy()
            kept = piece.has(rows[:, 1])
            moved = (kept.cumsum() - 1 + sum(map(len, tables)))[places].tolist()
            log._places.update(compress(zip(restored_ids(piece.state["ids"]), moved, strict=True), kept[places]))
            retracted = piece.state["retracted"].items()
            log._retracted.update((digest, user + piece.shift) for digest, user in retracted if piece.has(user))
            were_learnt.append((np.arange(len(rows)) < piece.state["learnt"])[kept])
            tables.append(rows[kept])
            tables[-1][:, 1] += piece.shift

        was_learnt = np.concatenate(were_learnt)
        order = np.argsort(~was_learnt, stable=True)
        moved = np.argsort(order).tolist()
        log._places = {name: moved[place] for name, place in log._places.items()}
        log._rows = np.concatenate(tables)[order]
        log._size = len(order)
        log.learnt = int(was_learnt.sum())
        log.undone = pieces[0].state["undone"]
        log.latest = pieces[0].state["latest"]
        log.waiting = pieces[0].state["waiting"]
        return log


def _digest(name: Id) -> str:
    return blake2b(repr(name).encode(), digest_size=16).hexdigest()


def _without_borrowed(times: np.ndarray, earlier: np.ndarray, shards: Shards) -> np.ndarray:
    """An event with no time has the next number after one of the `earlier` times. Give it one after those that stay."""
    old = np.unique(shards.gather(np.unique(times)))
    new = old.copy()
    for place in np.flatnonzero(np.isin(np.nextafter(old, -inf), earlier)):
        previous = new[place - 1] if place else _FIRST
        new[place] = np.nextafter(previous, inf)
    return new[np.searchsorted(old, times)]


def as_events(rows: np.ndarray) -> Events:
    users, items, *numbers = rows.T[1:]
    kind = Purchases if numbers[1:] else Feedback
    return kind(users.astype(np.int64), items.astype(np.int64), *numbers)


def unknown_event(name: Id) -> InputError:
    return InputError(f"Unknown event {name!r}. It was never given among the event_ids, or is gone already.")
