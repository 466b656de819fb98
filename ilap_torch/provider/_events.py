"""The events that a provider keeps one by one, so that it can learn them again in another order, or without some."""

from collections.abc import Sequence
from itertools import compress
from math import inf
from typing import Any

import numpy as np
import torch

from ilap_torch.core.errors import InputError
from ilap_torch.core.shards import shards
from ilap_torch.policies import Events, Feedback, Purchases
from ilap_torch.provider._vocabulary import Id, restored_ids, stored_ids
from ilap_torch.storage.parts import Piece

# The time of the first events that have none, which is before any that a caller would give.
_FIRST = -1e300


class EventLog:
    """A row for each event: its time, user, item and reward, and for a purchase the price.

    The first `learnt` rows have been. One that is withdrawn has the time NaN, and `undone` is the earliest time from
    which what was learnt no longer holds. `latest` is the greatest time so far. Those two times are of all processes'
    logs, and so is whether any has rows `waiting`.
    """

    def __init__(self, width: int) -> None:
        self._rows, self._size, self._places = np.zeros((0, 1 + width)), 0, dict[Id, int]()
        self.learnt, self.undone, self.latest, self.waiting = 0, inf, _FIRST, False

    def __len__(self) -> int:
        return self._size

    @property
    def has_ids(self) -> bool:
        return bool(self._places)

    def rows(self, first: int = 0) -> np.ndarray:
        """Those from this place on that still stand."""
        rows = self._rows[first : self._size]
        return rows[~gone] if (gone := np.isnan(rows[:, 0])).any() else rows

    def add(self, events: Events, times: np.ndarray | None, ids: Sequence[Id] | None) -> None:
        """An id that is known replaces its event. With no `times`, that keeps its time and new events come last."""
        rows = np.column_stack([np.full(len(events.users), np.nextafter(self.latest, inf)), *events])
        if times is not None:
            rows[:, 0] = times
        if ids is not None:
            last = dict(zip(ids, range(len(rows)), strict=True))
            rows, places = rows[list(last.values())], np.array([self._places.get(name, -1) for name in last], int)
            known, same = places >= 0, np.zeros(len(rows), bool)
            if times is None:
                rows[known, 0] = self._rows[places[known], 0]
            same[known] = (self._rows[places[known]] == rows[known]).all(axis=1)
            self._withdraw(places[known & ~same])
            rows, ids = rows[~same], [name for name, again in zip(last, same.tolist(), strict=True) if not again]
        if (size := self._size + len(rows)) > len(self._rows):
            room = np.zeros((max(size, self._size * 3 // 2) - self._size, rows.shape[1]))
            self._rows = np.concatenate([self._rows[: self._size], room])
        self._rows[self._size : size] = rows
        self._places.update(zip(ids or (), range(self._size, size), strict=False))
        self._size, self.latest = size, float(rows[:, 0].max(initial=self.latest))
        self._share_marks()

    def retract(self, ids: Sequence[Id]) -> None:
        for name in (name for name in ids if name not in self._places):
            raise unknown_event(name)
        shards().agree()
        self._withdraw(np.array([self._places.pop(name) for name in dict.fromkeys(ids)], int))
        self._share_marks()

    def _share_marks(self) -> None:
        marks = shards().max(np.array([self.latest, -self.undone, self.learnt < self._size])).tolist()
        self.latest, self.undone, self.waiting = marks[0], -marks[1], bool(marks[2])

    def _withdraw(self, places: np.ndarray) -> None:
        self.undone = float(self._rows[places[places < self.learnt], 0].min(initial=self.undone))
        self._rows[places, 0] = np.nan

    def keep(self, after: float = -inf, users: np.ndarray | None = None, items: np.ndarray | None = None) -> None:
        """Only the events `after` this time, with their users and items in these places. Those in -1 go."""
        rows = self._rows[: self._size]
        kept = rows[:, 0] > after
        for column, places in ((1, users), (2, items)):
            if places is not None:
                rows[:, column] = places[rows[:, column].astype(np.int64)]
                kept &= rows[:, column] >= 0
        if not kept.all():
            moved = np.where(kept, kept.cumsum() - 1, -1).tolist()
            self._places = {name: moved[place] for name, place in self._places.items() if moved[place] >= 0}
            self._rows, self._size, self.learnt = rows[kept], int(kept.sum()), int(kept[: self.learnt].sum())

    def stored(self) -> dict[str, Any]:
        """Once all has been learnt. It holds nothing of the events that were withdrawn."""
        self.keep()
        places = torch.from_numpy(np.fromiter(self._places.values(), np.int64, len(self._places)))
        rows = torch.tensor(self._rows[: self._size])
        return {"rows": rows, "ids": stored_ids(self._places), "places": places, "latest": self.latest}

    @classmethod
    def restored(cls, pieces: Sequence[Piece]) -> "EventLog":
        """From the events of these pieces' users, in logs that were `stored`."""
        log, tables = cls(0), list[np.ndarray]()
        for piece in pieces:
            rows, places = piece.state["rows"].numpy(), piece.state["places"].numpy()
            kept = piece.has(rows[:, 1])
            moved = (kept.cumsum() - 1 + sum(map(len, tables)))[places].tolist()
            log._places.update(compress(zip(restored_ids(piece.state["ids"]), moved, strict=True), kept[places]))
            tables.append(rows[kept])
            tables[-1][:, 1] += piece.shift
        log._rows, log.latest = np.concatenate(tables), pieces[0].state["latest"]
        log._size = log.learnt = len(log._rows)
        return log


def as_events(rows: np.ndarray) -> Events:
    users, items, *numbers = rows.T[1:]
    return (Purchases if numbers[1:] else Feedback)(users.astype(np.int64), items.astype(np.int64), *numbers)


def unknown_event(name: Id) -> InputError:
    return InputError(f"Unknown event {name!r}. It was never given among the event_ids, or is gone already.")
