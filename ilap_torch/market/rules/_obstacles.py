"""For a report: how near an allocation is to each limit, and what stood between users and their first choices."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ilap_torch.market.problem import Allocation, AnyValues, Market
from ilap_torch.market.rules._counts import Counts
from ilap_torch.market.rules._pairs import ValueRows
from ilap_torch.market.rules._rule import Program, Rules, distinct_pairs, places_among

# Bounds from here on stand for none.
_UNLIMITED = 2**31 - 1
# A bound that is the same for each user needs only a few examples.
_MOST_SHOWN, _FEW = 200, 5


class LimitCounts(NamedTuple):
    """Of a limit's `total` bounds, so many are `reached`. `shown` are some: what each says, its count, and if it is."""

    title: str
    total: int
    reached: int
    shown: list[tuple[str, int, bool]]


def limit_counts(rules: Rules, allocation: Allocation) -> Iterator[LimitCounts]:
    """One for each `Limit`, with the nearest bounds first."""
    for rule in rules.rules:
        if isinstance(rule, Counts) and not rule.nouns:
            [rows], shape = rule.rows(allocation), (len(rule.users), len(rule.items))
            counts = np.tile(np.bincount(rows.rows, minlength=len(rows.low)), 2)
            bounds = np.append(rows.low, rows.high)
            stated = np.flatnonzero(np.append(rows.low > 0, rows.high < _UNLIMITED))
            slack = np.abs(counts - bounds)[stated]
            # Groups that share no pair may have no row.
            unseen = shape[0] * shape[1] - len(rows.low)
            alike = rule.users.is_each and rule.low.size == rule.high.size == 1
            yield LimitCounts(
                rule.title,
                len(stated) + unseen,
                int((slack == 0).sum()) + unseen * (not rule.high.any()),
                [
                    (
                        rows.says(each % len(rows.low), bool(each >= len(rows.low))),
                        counts[each],
                        counts[each] == bounds[each],
                    )
                    for each in stated[np.argsort(slack, stable=True)[: _FEW if alike else _MOST_SHOWN]]
                ],
            )


def first_choice_obstacles(
    values: AnyValues, market: Market, allocation: Allocation, users: np.ndarray
) -> Iterator[tuple[int, int, list[str]]]:
    """For each of these ascending users: the best eligible item, and the bounds that a move to it would break.

    The move gives up whichever of the user's items, or none, breaks the fewest.
    """
    assert market.rules is not None
    firsts = [
        (user, row.argmax())
        for chunk, block in ValueRows(values, market).blocks(users)
        for user, row in zip(chunk, block, strict=True)
        if row.max() > -inf
    ]
    wished = Allocation(*np.array(firsts, np.int64).reshape(-1, 2).T)
    pairs = distinct_pairs(np.append(allocation.users, wished.users), np.append(allocation.items, wished.items))
    program = Program(market.rules.rules, pairs)
    matrix, held = program.matrix(), program.variables(allocation)
    counts = matrix @ held

    def broken(taken: int, given_up: list[int]) -> list[str]:
        changes: dict[int, float] = {}
        for column in (taken, *given_up):
            entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
            for row, coefficient in zip(matrix.indices[entries], matrix.data[entries], strict=True):
                changes[row] = changes.get(row, counts[row]) + (coefficient if column == taken else -coefficient)
        outside = (row for row, count in changes.items() if not program.low[row] <= count <= program.high[row])
        return list(dict.fromkeys(program.says(row, bool(changes[row] > program.high[row])) for row in outside))

    for user, item, place in zip(*wished, places_among(pairs, wished), strict=True):
        own = [each for each in range(*np.searchsorted(pairs.users, [user, user + 1])) if held[each]]
        moves = [[each] for each in own] + [[]] * bool(len(own) < market.demands[user])
        yield int(user), int(item), min((broken(place, move) for move in moves), key=len)
