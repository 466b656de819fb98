"""For a report, this module finds how near an allocation is to each limit, and what kept users from first choices."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ilap_torch.market._allocation import Allocation, distinct_pairs, places_among
from ilap_torch.market._numbers import MOST_PAIRS
from ilap_torch.market.problem import AnyValues, Market, favourites
from ilap_torch.market.rules import Counts, Inequalities

# A bound that is the same for each user needs only a few examples.
_MOST_SHOWN = 200
_FEW = 5


class LimitCounts(NamedTuple):
    """Of a limit's `total` bounds, so many are `reached`. `shown` are some: what each says, its count, and if it is."""

    title: str
    total: int
    reached: int
    shown: list[tuple[str, int, bool]]


def limit_counts(market: Market, allocation: Allocation) -> Iterator[LimitCounts]:
    """Yield one for each `Limit`, with the nearest bounds first."""
    for rule in market.rules:
        if not isinstance(rule, Counts):
            continue
        rows = rule.rows(allocation)
        keys = np.tile(rows.keys, 2).tolist()
        counts = np.tile(np.bincount(rows.rows, minlength=len(rows.keys)), 2)
        slack = np.abs(counts - np.append(rows.low, rows.high))
        stated = np.flatnonzero(np.append(rows.low > 0, rows.high < MOST_PAIRS))
        # Groups that share no pair may have no row.
        unseen = rule.shape[0] * rule.shape[1] - len(rows.keys)
        reached = int((slack[stated] == 0).sum()) + unseen * (not rule.high.any())
        is_alike = rule.users.is_each and rule.low.size == rule.high.size == 1
        most = _FEW if is_alike else _MOST_SHOWN
        nearest = stated[np.argsort(slack[stated], stable=True)[:most]].tolist()
        shown = [(rule.says(keys[each], each >= len(rows.keys)), counts[each], slack[each] == 0) for each in nearest]
        yield LimitCounts(rule.title, len(stated) + unseen, reached, shown)


def first_choice_obstacles(
    values: AnyValues, market: Market, allocation: Allocation, users: np.ndarray
) -> Iterator[tuple[int, int, list[str]]]:
    """Return for each of these ascending users the best eligible item, and the bounds that a move to it would break.

    The move gives up whichever of the user's items, or none, breaks the fewest.
    """
    wished = favourites(values, market, users)
    pairs = distinct_pairs(np.append(allocation.users, wished.users), np.append(allocation.items, wished.items))
    program = Inequalities(market.all_rules(), pairs)
    matrix = program.matrix
    held = program.variables(allocation)
    counts = matrix @ held

    def broken(taken: int, given_up: list[int]) -> list[str]:
        changes: dict[int, float] = {}
        for column in (taken, *given_up):
            entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
            for row, coefficient in zip(matrix.indices[entries], matrix.data[entries], strict=True):
                change = coefficient if column == taken else -coefficient
                changes[row] = changes.get(row, counts[row]) + change
        outside = (row for row, count in changes.items() if not program.low[row] <= count <= program.high[row])
        return list(dict.fromkeys(program.says(row, bool(changes[row] > program.high[row])) for row in outside))

    for user, item, place in zip(*wished, places_among(pairs, wished), strict=True):
        own = [each for each in range(*np.searchsorted(pairs.users, [user, user + 1])) if held[each]]
        # A move lists the pairs that the user gives up for this one.
        moves = [[each] for each in own]
        if len(own) < market.demands[user]:
            moves.append([])
        yield int(user), int(item), min((broken(place, move) for move in moves), key=len)
