"""This module turns the labels and the bounds of a `Limit` into the arrays of its rule."""

from collections.abc import Hashable, Iterable, Mapping
from math import inf
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError
from ilap_torch.core.frames import indexed, is_pandas, one_column, places_of_labels
from ilap_torch.market._numbers import whole_numbers
from ilap_torch.market.rules._counts import Counts, Grouping
from ilap_torch.market.rules._limit import Limit
from ilap_torch.market.rules._roster import Roster, by_id, listed

# A label of one of these types is a list of labels.
_SEVERAL = list, tuple, set, frozenset, np.ndarray


def given_counts(limit: Any, users: Roster, items: Roster) -> Counts:
    """Turn a `Limit` into a rule."""
    if not isinstance(limit, Limit):
        raise InputError(f"limits must be a list of Limit, and holds {limit!r}.")
    if limit.at_most is None and limit.at_least is None:
        raise InputError("A Limit needs at_most, at_least or both.")
    groups = _grouping(limit.users, users), _grouping(limit.items, items)
    low = _bound("at_least", limit.at_least, groups, (users, items), 0)
    high = _bound("at_most", limit.at_most, groups, (users, items), inf)
    title = " and ".join(each.title() for each in groups if each.labels is not None) or "everybody together"
    members: tuple[np.ndarray, ...]
    if groups[1].members is None:
        members = ()
    else:
        members = (groups[1].members.indices, groups[1].members.indptr)
    users.shards.require_same(f"the limit on {title}", low, high, *members)
    return Counts(f"the limit on {title}", *groups, low, high)


def _grouping(given: Any, side: Roster) -> Grouping:
    name = f"A Limit's {side.side}s"
    count = len(side.ids)
    group = side.shards
    if given is None or (isinstance(given, str) and given == "each"):
        return Grouping(side.side, given and group.gather_list(side.ids))
    kind = getattr(given, "name", None)
    labels = by_id(name, given, side, None)
    is_sequence = isinstance(labels, Iterable) and not isinstance(labels, str | set)
    labels = listed(labels)
    if not is_sequence or len(labels) != count:
        raise InputError(f'{name} must be None, "each", or a label for each of the {count} {side.side}s.')
    numbers: dict[Hashable, int] = {}
    ends = []
    groups = []
    try:
        for own in labels:
            own_labels = [own]
            if isinstance(own, _SEVERAL):
                own_labels = list(dict.fromkeys(listed(own)))
            for label in own_labels:
                if not _is_gap(label):
                    groups.append(numbers.setdefault(label, len(numbers)))
            ends.append(len(groups))
    except TypeError:
        raise InputError(f"{name} has the label {own!r}. Give text or a number, or a list of them.") from None
    # Processes may know different labels, and the same ones by other numbers.
    known = group.gather_list(list(numbers))
    first = group.before(len(numbers))
    numbers = {label: number for number, label in enumerate(dict.fromkeys(known))}
    columns = group.gather(np.array([numbers[label] for label in known], np.int64)[first:][groups])
    starts = np.append(0, group.gather(np.array(ends, np.int64) + group.before(len(groups))))
    members = csr_array((np.ones(len(columns)), columns, starts), shape=(len(starts) - 1, len(numbers)))
    if not isinstance(kind, str):
        kind = None
    return Grouping(side.side, list(numbers), members, kind)


def _is_gap(label: Any) -> bool:
    """Say whether a label is None, NaN, or pandas's NA, which is not even unequal to itself."""
    return label is None or (label == label) is not True


def _bound(
    name: str, given: Any, groups: tuple[Grouping, Grouping], sides: tuple[Roster, Roster], absent: float
) -> Any:
    """Return an array that broadcasts to [user groups, item groups]."""
    if given is None:
        return np.full(1, float(absent))
    if not isinstance(given, Mapping) and not np.ndim(given):
        return whole_numbers(name, given, 1) * 1.0
    if sum(each.labels is not None for each in groups) != 1:
        raise InputError(f"{name} may be one for each group only where one side alone is grouped. Give one number.")
    axis = int(groups[0].labels is None)
    grouping = groups[axis]
    given = one_column(indexed(given), name)
    if grouping.is_each:
        own = whole_numbers(name, by_id(name, given, sides[axis], absent), len(sides[axis].ids))
        bounds: np.ndarray = sides[axis].shards.gather(own)
    elif isinstance(given, Mapping) or is_pandas(given):
        labels = listed(given.keys())
        bounds = np.full(len(grouping), absent, object)
        places = places_of_labels(labels, grouping.labels or [], name, part="number", what="groups")
        bounds[places] = [value for _, value in given.items()]
    else:
        raise InputError(f"{name} must be a number, or a mapping from each group's label to one.")
    return np.expand_dims(whole_numbers(name, bounds, len(grouping)) * 1.0, 1 - axis)
