"""From a caller's ids, labels and bounds to the arrays of a rule."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from math import inf
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import has_labels, indexed, is_pandas, one_column, side_by_side
from ilap_torch.core.shards import shards
from ilap_torch.market._allocation import NO_PAIRS, Allocation, distinct_pairs
from ilap_torch.market._numbers import whole_numbers
from ilap_torch.market.rules._counts import Counts, Grouping
from ilap_torch.market.rules._limit import Limit

# A label of one of these types is a list of labels.
_SEVERAL = list, tuple, set, frozenset, np.ndarray


class Side(Protocol):
    """The "user" or the "item" `side`'s ids, and the place of each that a caller names."""

    @property
    def side(self) -> str: ...

    @property
    def ids(self) -> Sequence[Hashable]: ...

    def places(self, ids: Any) -> np.ndarray: ...


class Positions:
    """A `Side` on which a whole number is a position, and anything else one of the `ids`.

    A number that is also the id in another position is refused.
    """

    def __init__(self, side: str, ids: Sequence[Hashable]) -> None:
        self.side, self.ids = side, ids

    def places(self, ids: Any) -> np.ndarray:
        return np.array([self._place(each) for each in listed(ids)], np.int64)

    def _place(self, name: Any) -> int:
        if isinstance(name, Integral) and not isinstance(name, bool) and 0 <= int(name) < len(self.ids):
            if (labelled := self._labelled(int(name))) != name:
                raise InputError(
                    f"{name} is the position of the {self.side} {self.ids[int(name)]!r}, and the label of the one in "
                    f"position {labelled}. To go by position, give the values as an array, with to_numpy(). To go by "
                    "label, make the labels text."
                )
            return int(name)
        if isinstance(name, Integral) or not isinstance(name, Hashable) or name not in self._by_id:
            raise InputError(f"Unknown {self.side} {name!r}. Give a position below {len(self.ids)}, from 0.")
        return self._by_id[name]

    def _labelled(self, number: int) -> int:
        """Return the position of the id that is this number, or else the number."""
        return number if self.ids[number] == number else self._by_id.get(number, number)

    @cached_property
    def _by_id(self) -> dict[Hashable, int]:
        return {name: place for place, name in enumerate(self.ids)}


def listed(values: Any) -> list[Any]:
    """Return a list of plain values. A single one stands for a list of one."""
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]
    return [each.item() if isinstance(each, np.generic) else each for each in values]


def by_id(name: str, values: Any, side: Side, absent: Any) -> Any:
    """Turn a mapping or a series into a list in id order, with `absent` for the ids that it leaves out."""
    values = one_column(indexed(values, side.ids), name)
    if isinstance(values, Mapping):
        places, values = side.places(list(values)), list(values.values())
    elif is_pandas(values) and has_labels(values.index, side.ids):
        places, values = _by_label(name, values.index.tolist(), side.ids, f"{side.side}s"), values.tolist()
    else:
        return values
    lined_up = [absent] * len(side.ids)
    for place, value in zip(places, values, strict=True):
        lined_up[place] = value
    return lined_up


def _by_label(name: str, given: list[Hashable], labels: Sequence[Hashable], what: str) -> np.ndarray:
    places = {label: place for place, label in enumerate(labels)}
    for label in given:
        if label not in places:
            raise InputError(f"{name} has {label!r}, which is none of the {what}, such as {list(labels[:3])}.")
    found = np.array([places[label] for label in given], np.int64)
    if len(set(given)) < len(given):
        raise InputError(f"{name} has {labels[int(np.bincount(found).argmax())]!r} twice. Keep one.")
    return found


def given_counts(limit: Any, users: Side, items: Side) -> Counts:
    """Turn a `Limit` into a rule."""
    if not isinstance(limit, Limit):
        raise InputError(f"limits must be a list of Limit, and holds {limit!r}.")
    if limit.at_most is None and limit.at_least is None:
        raise InputError("A Limit needs at_most, at_least or both.")
    groups = _grouping(limit.users, users), _grouping(limit.items, items)
    low = _bound("at_least", limit.at_least, groups, (users, items), 0)
    high = _bound("at_most", limit.at_most, groups, (users, items), inf)
    title = " and ".join(each.title() for each in groups if each.labels is not None) or "everybody together"
    members = () if groups[1].members is None else (groups[1].members.indices, groups[1].members.indptr)
    shards().require_same(f"the limit on {title}", low, high, *members)
    return Counts(f"the limit on {title}", *groups, low, high)


def _grouping(given: Any, side: Side) -> Grouping:
    name, count, group = f"A Limit's {side.side}s", len(side.ids), shards(side.side == "user")
    if given is None or (isinstance(given, str) and given == "each"):
        return Grouping(side.side, given and group.gather_list(side.ids))
    kind, labels = getattr(given, "name", None), by_id(name, given, side, None)
    if isinstance(labels, str | set) or not isinstance(labels, Iterable) or len(labels := listed(labels)) != count:
        raise InputError(f'{name} must be None, "each", or a label for each of the {count} {side.side}s.')
    numbers: dict[Hashable, int] = {}
    ends, groups = [], []
    try:
        for own in labels:
            for label in dict.fromkeys(listed(own)) if isinstance(own, _SEVERAL) else (own,):
                if not _is_gap(label):
                    groups.append(numbers.setdefault(label, len(numbers)))
            ends.append(len(groups))
    except TypeError:
        raise InputError(f"{name} has the label {own!r}. Give text or a number, or a list of them.") from None
    # Processes may know different labels, and the same ones by other numbers.
    known, first = group.gather_list(list(numbers)), group.before(len(numbers))
    numbers = {label: number for number, label in enumerate(dict.fromkeys(known))}
    columns = group.gather(np.array([numbers[label] for label in known], np.int64)[first:][groups])
    starts = np.append(0, group.gather(np.array(ends, np.int64) + group.before(len(groups))))
    members = csr_array((np.ones(len(columns)), columns, starts), shape=(len(starts) - 1, len(numbers)))
    return Grouping(side.side, list(numbers), members, kind if isinstance(kind, str) else None)


def _is_gap(label: Any) -> bool:
    """None, NaN, or pandas's NA, which is not even unequal to itself."""
    return label is None or (label == label) is not True


def _bound(name: str, given: Any, groups: tuple[Grouping, Grouping], sides: tuple[Side, Side], absent: float) -> Any:
    """An array that broadcasts to [user groups, item groups]."""
    if given is None:
        return np.full(1, float(absent))
    if not isinstance(given, Mapping) and not np.ndim(given):
        return whole_numbers(name, given, 1) * 1.0
    if sum(each.labels is not None for each in groups) != 1:
        raise InputError(f"{name} may be one for each group only where one side alone is grouped. Give one number.")
    axis = int(groups[0].labels is None)
    grouping, given = groups[axis], one_column(indexed(given), name)
    if grouping.is_each:
        own = whole_numbers(name, by_id(name, given, sides[axis], absent), len(sides[axis].ids))
        bounds: np.ndarray = shards(axis == 0).gather(own)
    elif isinstance(given, Mapping) or is_pandas(given):
        labels, bounds = listed(given.keys()), np.full(len(grouping), absent, object)
        bounds[_by_label(name, labels, grouping.labels or [], "groups")] = [value for _, value in given.items()]
    else:
        raise InputError(f"{name} must be a number, or a mapping from each group's label to one.")
    return np.expand_dims(whole_numbers(name, bounds, len(grouping)) * 1.0, 1 - axis)


def given_pairs(name: str, given: Any, users: Side, items: Side) -> Allocation:
    """Return the places of the pairs that are named, if any are, sorted and each once."""
    if given is None:
        return NO_PAIRS
    # A list of two tuples is more likely two pairs, which would be misread in silence.
    is_two_lists = isinstance(given, list) and not any(isinstance(each, tuple) for each in given)
    if not (is_two_lists or isinstance(given, tuple)) or len(given) != 2:
        raise InputError(f"{name} must be (users, items). For a list of pairs, pass tuple(zip(*pairs)).")
    of_users, of_items = side_by_side(users=given[0], items=given[1])
    rows, columns = users.places(of_users), items.places(of_items)
    if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
        raise InputError(f"{name} has {len(rows)} users and {len(columns)} items. Give one of each a pair.")
    return distinct_pairs(rows, columns)
