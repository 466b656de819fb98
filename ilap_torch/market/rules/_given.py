"""From a caller's keywords to a market's rules."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import inf
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from ilap_torch.core.errors import InputError, check_choice, check_number
from ilap_torch.core.frames import has_labels, indexed, is_pandas, one_column, side_by_side
from ilap_torch.core.shards import shards
from ilap_torch.market.problem import MOST_SEATS, Allocation, Market, numeric_array, whole_numbers
from ilap_torch.market.rules._counts import Counts, Grouping
from ilap_torch.market.rules._kinds import Closable, Pinned, Previous, Together, Weights
from ilap_torch.market.rules._limit import Limit
from ilap_torch.market.rules._rule import Rule, Rules, distinct_pairs


class Side(Protocol):
    """The "user" or the "item" `side`'s ids, and the place of each that a caller names."""

    @property
    def side(self) -> str: ...

    @property
    def ids(self) -> Sequence[Hashable]: ...

    def places(self, ids: Any) -> np.ndarray: ...


class Positions:
    """A `Side` on which a whole number is a position, and anything else one of the `ids`."""

    def __init__(self, side: str, ids: Sequence[Hashable]) -> None:
        self.side, self.ids = side, ids

    def places(self, ids: Any) -> np.ndarray:
        return np.array([self._place(each) for each in _listed(ids)], np.int64)

    def _place(self, name: Any) -> int:
        if isinstance(name, Integral) and not isinstance(name, bool) and 0 <= int(name) < len(self.ids):
            return int(name)
        if isinstance(name, Integral) or not isinstance(name, Hashable) or name not in self._by_id:
            raise InputError(f"Unknown {self.side} {name!r}. Give a position below {len(self.ids)}, from 0.")
        return self._by_id[name]

    @cached_property
    def _by_id(self) -> dict[Hashable, int]:
        return {name: place for place, name in enumerate(self.ids)}


def with_rules(
    market: Market,
    users: Side,
    items: Side,
    *,
    limits: Limit | Iterable[Limit] | None = (),
    pinned: Any = None,
    weights: Any = None,
    previous: Any = None,
    change_cost: float = 0.0,
    fair: bool = False,
    closable: Any = False,
    sizes: Any = None,
    together: Any = None,
    time_limit: float = 60.0,
    unlisted: float | None = None,
    always: bool = False,
) -> Market:
    """The market under these keywords of `solve_market`. One that needs no rule gets none, unless `always`.

    Each process states the rules of its own users, and gets those of all.
    """
    time_limit = inf if time_limit == inf else check_number("time_limit", time_limit, 0, exclusive=True)
    fair, change_cost = bool(check_choice("fair", fair, (False, True))), check_number("change_cost", change_cost, 0)
    limits = [limits] if isinstance(limits, Limit) else _listed(() if limits is None else limits)
    group, nobody = shards(), ((), ())
    for name, given in (
        ("sizes", sizes),
        ("together", together),
        ("closable", None if closable is False else closable),
    ):
        if given is not None:
            group.refuse(f"The rule `{name}`, which is no network,")
    group.require_same("their limits, change_cost or fair", len(limits), change_cost, fair)
    rules: list[Rule] = [_counts(limit, users, items) for limit in limits]
    if group.any(pinned is not None):
        pairs = _pairs("pinned", nobody if pinned is None else pinned, users, items)
        rules.append(Pinned(pairs, group.gather_list(users.ids), items.ids))
    if group.any(weights is not None) and ((weights := _weights(weights, users)) != 1).any():
        rules.append(Weights(weights))
    if group.any(previous is not None):
        rules.append(Previous(_pairs("previous", nobody if previous is None else previous, users, items), change_cost))
    elif change_cost:
        raise InputError("A change cost needs the previous allocation. Give that too.")
    if together is not None and (groups := _groups(together, users)):
        rules.append(Together(groups, users.ids))
    always = group.any(always or unlisted is not None)
    if not (rules or fair or always or sizes is not None or closable is not False):
        return market
    demands = group.gather(market.demands)
    seats = whole_numbers("sizes", _each("sizes", 1 if sizes is None else sizes, users, 1), len(demands), MOST_SEATS)
    sized = bool((seats[demands > 0] != 1).any())
    if sized:
        market = _counting_seats(market, sum(seats[demands > 0].tolist()))
    closing = _closable(closable, items) & (market.least > 0)
    if len(chosen := np.flatnonzero(closing & (market.least > seats[demands > 0].min(initial=1)))):
        rules.append(Closable(chosen, market.least[chosen], market.capacities[chosen], seats, items.ids))
    least = market.least * ~closing
    market = replace(market, minimums=least if least.any() else None, fill=market.fill or fair)
    if not (rules or sized or fair or always):
        return market

    each_user, each_item = _grouping("each", users), _grouping("each", items)
    bounds = least[None] * 1.0, market.capacities[None] * 1.0
    basic = [
        Counts("sizes", Grouping("user"), each_item, *bounds, seats if sized else None, ("minimum", "capacity")),
        Counts("demands", each_user, Grouping("item"), np.zeros(1), demands[:, None] * 1.0, None, ("", "demand")),
    ]
    unlisted = None if unlisted is None else check_number("unlisted", unlisted)
    return replace(market, rules=Rules((*basic, *rules), seats, fair, time_limit, unlisted))


def _counting_seats(market: Market, total: int) -> Market:
    """Return the market with its capacities and minimums as they were stated, for sizes that add up to this total."""
    if total >= MOST_SEATS:
        raise InputError(
            f"The sizes must add up to less than {MOST_SEATS:,}, to be counted exactly. Use a larger unit."
        )
    if market.seats is None:
        return market
    capacities, minimums = market.seats
    return replace(market, capacities=capacities, minimums=minimums if minimums.any() else None)


def _listed(values: Any) -> list[Any]:
    """Plain values. A single one stands for a list of one."""
    values = values.tolist() if hasattr(values, "tolist") else values
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]
    return [each.item() if isinstance(each, np.generic) else each for each in values]


def _each(name: str, values: Any, side: Side, absent: Any) -> Any:
    """A mapping or a series as a list in id order, with `absent` for the ids that it leaves out."""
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


def _counts(limit: Any, users: Side, items: Side) -> Counts:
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
    kind, labels = getattr(given, "name", None), _each(name, given, side, None)
    if isinstance(labels, str | set) or not isinstance(labels, Iterable) or len(labels := _listed(labels)) != count:
        raise InputError(f'{name} must be None, "each", or a label for each of the {count} {side.side}s.')
    numbers: dict[Hashable, int] = {}
    ends, groups = [], []
    try:
        for own in labels:
            several = isinstance(own, list | tuple | set | frozenset | np.ndarray)
            for label in dict.fromkeys(_listed(own)) if several else (own,):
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
        own = whole_numbers(name, _each(name, given, sides[axis], absent), len(sides[axis].ids))
        bounds: np.ndarray = shards(axis == 0).gather(own)
    elif isinstance(given, Mapping) or is_pandas(given):
        labels, bounds = _listed(given.keys()), np.full(len(grouping), absent, object)
        bounds[_by_label(name, labels, grouping.labels or [], "groups")] = [value for _, value in given.items()]
    else:
        raise InputError(f"{name} must be a number, or a mapping from each group's label to one.")
    return np.expand_dims(whole_numbers(name, bounds, len(grouping)) * 1.0, 1 - axis)


def _pairs(name: str, given: Any, users: Side, items: Side) -> Allocation:
    """Sorted and distinct."""
    # A list of two tuples is more likely two pairs, which would be misread in silence.
    listed = isinstance(given, list) and not any(isinstance(each, tuple) for each in given)
    if not (listed or isinstance(given, tuple)) or len(given) != 2:
        raise InputError(f"{name} must be (users, items). For a list of pairs, pass tuple(zip(*pairs)).")
    of_users, of_items = side_by_side(users=given[0], items=given[1])
    rows, columns = users.places(of_users), items.places(of_items)
    if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
        raise InputError(f"{name} has {len(rows)} users and {len(columns)} items. Give one of each a pair.")
    rows, columns = distinct_pairs(rows + shards().before(len(users.ids)), columns)
    return Allocation(shards().gather(rows), shards().gather(columns))


def _weights(given: Any, users: Side) -> np.ndarray:
    weights = numeric_array("weights", _each("weights", 1 if given is None else given, users, 1))
    if weights.shape not in ((), (len(users.ids),)):
        raise InputError(f"weights must be one number or {len(users.ids)} numbers, not shape {weights.shape}.")
    weights = np.broadcast_to(weights, len(users.ids))
    for user in np.flatnonzero(~((weights >= 0) & (weights < inf)))[:1]:
        raise InputError(f"weights must be finite and not negative; user {users.ids[user]!r} has {weights[user]:g}.")
    return shards().gather(weights)


def _closable(given: Any, items: Side) -> np.ndarray:
    flags = numeric_array("closable", _each("closable", given, items, False))
    if flags.shape not in ((), (len(items.ids),)) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"closable must be true or false, or one of those for each of the {len(items.ids)} items.")
    return flags == 1


def _groups(given: Any, users: Side) -> list[np.ndarray]:
    groups = _listed(given)
    if isinstance(given, Mapping) or any(isinstance(each, str) or not isinstance(each, Iterable) for each in groups):
        raise InputError("together must be a list of groups, each a list of users, such as [[0, 1], [2, 5, 6]].")
    return [places for each in groups if len(places := np.unique(users.places(list(each)))) > 1]
