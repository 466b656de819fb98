"""This module lines up a caller's values and pairs with the ids of the users or the items."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import (
    has_labels,
    indexed,
    is_pandas,
    one_column,
    places_of_labels,
    require_once,
    side_by_side,
)
from ilap_torch.core.shards import ALONE, Shards
from ilap_torch.market._allocation import NO_PAIRS, Allocation, distinct_pairs


class Roster(Protocol):
    """A roster has the "user" or the "item" `side`'s ids, the processes that share them, and the place of each."""

    @property
    def side(self) -> str: ...

    @property
    def ids(self) -> Sequence[Hashable]: ...

    @property
    def shards(self) -> Shards: ...

    def places(self, ids: Any) -> np.ndarray:
        """Return the places of those whom the caller names."""
        ...

    def labelled(self, labels: Sequence[Hashable], name: str) -> np.ndarray:
        """Return the places of the labels of the series `name`, which are ids and never positions."""
        ...


class Positions:
    """This is a `Roster` on which a whole number is a position, and anything else one of the `ids`.

    A number that is also the id in another position is refused.
    """

    def __init__(self, side: str, ids: Sequence[Hashable], shards: Shards = ALONE) -> None:
        self.side = side
        self.ids = ids
        self.shards = shards

    def places(self, ids: Any) -> np.ndarray:
        return np.array([self._place(each) for each in listed(ids)], np.int64)

    def labelled(self, labels: Sequence[Hashable], name: str) -> np.ndarray:
        return places_of_labels(labels, self.ids, name, what=f"{self.side}s")

    def _place(self, name: Any) -> int:
        if isinstance(name, Integral) and not isinstance(name, bool) and 0 <= int(name) < len(self.ids):
            self._require_unambiguous(int(name))
            return int(name)
        if isinstance(name, Integral) or not isinstance(name, Hashable) or name not in self._by_id:
            raise InputError(f"Unknown {self.side} {name!r}. Give a position below {len(self.ids)}, from 0.")
        return self._by_id[name]

    def _require_unambiguous(self, position: int) -> None:
        if self.ids[position] == position or position not in self._by_id:
            return
        raise InputError(
            f"{position} is the position of the {self.side} {self.ids[position]!r}, and the label of the one in "
            f"position {self._by_id[position]}. To go by position, give the values as an array, with to_numpy(). "
            "To go by label, make the labels text."
        )

    @cached_property
    def _by_id(self) -> dict[Hashable, int]:
        return {name: place for place, name in enumerate(self.ids)}


def listed(values: Any) -> list[Any]:
    """Return a list of plain values. A single one stands for a list of one."""
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    return [each.item() if isinstance(each, np.generic) else each for each in values]


def given_by_id(name: str, values: Any, roster: Roster) -> tuple[np.ndarray, list[Any]] | None:
    """Return the places that a mapping or a series names, and its values. Return None if `values` go by position."""
    if isinstance(values, Mapping):
        places = roster.places(list(values))
        given = list(values.values())
    elif is_pandas(values) and has_labels(values.index, roster.ids):
        places = roster.labelled(values.index.tolist(), name)
        given = values.tolist()
    else:
        return None
    require_once(places, roster.ids, name)
    return places, given


def by_id(name: str, values: Any, roster: Roster, absent: Any) -> Any:
    """Turn a mapping or a series into a list in id order, with `absent` for the ids that it leaves out.

    Anything else is in order already, and comes back as it is.
    """
    values = one_column(indexed(values, roster.ids), name)
    named = given_by_id(name, values, roster)
    if named is None:
        return values
    places, given = named
    lined_up = [absent] * len(roster.ids)
    for place, value in zip(places.tolist(), given, strict=True):
        lined_up[place] = value
    return lined_up


def paired(name: str, user_ids: Any, item_ids: Any, users: Roster, items: Roster) -> Allocation:
    """Return the places of these pairs. One user may stand against many items, or one item against many users."""
    user_ids, item_ids = side_by_side(user_ids=user_ids, item_ids=item_ids)
    rows = users.places(user_ids)
    columns = items.places(item_ids)
    if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
        raise InputError(f"{name} has {len(rows)} user ids and {len(columns)} item ids. Give one of each a pair.")
    return Allocation(*np.broadcast_arrays(rows, columns))


def given_pairs(name: str, given: Any, users: Roster, items: Roster) -> Allocation:
    """Return the places of the pairs in (user_ids, item_ids), sorted and each once. None names no pairs."""
    if given is None:
        return NO_PAIRS
    # A list of two tuples is more likely two pairs, which would be misread in silence.
    is_two_lists = isinstance(given, list) and not any(isinstance(each, tuple) for each in given)
    if not (is_two_lists or isinstance(given, tuple)) or len(given) != 2:
        raise InputError(f"{name} must be (user_ids, item_ids). For a list of pairs, pass tuple(zip(*pairs)).")
    return distinct_pairs(*paired(name, given[0], given[1], users, items))
