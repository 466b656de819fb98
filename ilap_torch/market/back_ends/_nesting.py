"""A program is a network if its rows form two trees (Budish, Che, Kojima and Milgrom, 2013).

The rows fall into two families, in each of which any two are nested or disjoint. On the users' side are the demands,
with the row of all pairs on top. On the items' side are the capacities. A further rule's rows go above or below those.
"""

from typing import NamedTuple

import numpy as np

from ilap_torch.core.compiling import compiled
from ilap_torch.market._arrays import Array
from ilap_torch.market._numbers import MOST_PAIRS
from ilap_torch.market.back_ends._program import Goal, Program, Unfit
from ilap_torch.market.rules import Rows, Rule

# `Market.all_rules` has the capacities and the demands before the further rules.
CAPACITIES, DEMANDS, FIRST_RULE = range(3)


class Trees(NamedTuple):
    """The rows [R] are each user's, each item's, each further rule's, and last that of all pairs.

    Attributes:
        tails, heads: each pair's [K] innermost row on the users' side, and on the items' side.
        parents: the row that holds each row. At the top of a tree it is R, which stands for the root.
        low, high: the bounds, minus what the fixed pairs take.
        by_user: which rows are on the users' side.
        further: each further rule's first row, and its rows' keys.
    """

    tails: np.ndarray
    heads: np.ndarray
    parents: np.ndarray
    low: np.ndarray
    high: np.ndarray
    by_user: np.ndarray
    further: list[tuple[int, np.ndarray]]


def nested(program: Program, goal: Goal) -> Trees:
    """Raise `Unfit` if a rule does more than count pairs, or has a row that crosses another of its family."""
    market = program.market
    if market.sizes is not None:
        raise Unfit(CAPACITIES)
    for place, rule in enumerate(market.rules, FIRST_RULE):
        if not rule.is_count:
            raise Unfit(place)
    blocks = [_rows_left(rule, program) for rule in market.rules]
    users = len(program.demands)
    firsts = [users + len(program.sold)]
    for rows in blocks:
        firsts.append(firsts[-1] + len(rows.keys))

    count = firsts[-1] + 1
    items = slice(users, firsts[0])
    low = np.zeros(count, np.int64)
    high = np.full(count, MOST_PAIRS)
    by_user = np.ones(count, bool)
    if goal.committed:
        low[:users] = np.bincount(program.users[program.held], minlength=users)
    high[:users] = program.demands
    low[items] = market.least - program.sold
    high[items] = market.capacities - program.sold
    by_user[items] = False
    low[-1] = goal.total and goal.total - program.sold.sum()
    for rule, rows, first in zip(market.rules, blocks, firsts, strict=False):
        own = slice(first, first + len(rows.keys))
        low[own] = rows.low
        high[own] = np.minimum(rows.high, MOST_PAIRS)
        by_user[own] = rule.by_user
    parents = count - by_user
    parents[-1] = count

    further = [(first, rows.keys) for first, rows in zip(firsts, blocks, strict=False)]
    trees = Trees(program.users, program.items + users, parents, low, high, by_user, further)
    if blocks:
        return _with_further_rows(trees, market.rules, blocks)
    return trees


def _rows_left(rule: Rule, program: Program) -> Rows:
    """State a rule's rows for the program's pairs, with what the fixed pairs leave of their bounds."""
    rows = rule.rows(program.pairs)
    if not rule.is_shared:
        return rows
    by_item = rule.rows_by_item(len(program.sold))
    taken = np.bincount(by_item.rows, program.sold[by_item.columns], len(rows.keys))
    return rows._replace(low=rows.low - taken, high=rows.high - taken)


def _with_further_rows(trees: Trees, rules: tuple[Rule, ...], blocks: list[Rows]) -> Trees:
    """Nest all rows anew, but for the further ones that cannot bind."""
    size = len(trees.tails)
    count = len(trees.low)
    firsts = [first for first, _ in trees.further]
    rows = [trees.tails, trees.heads, *(each.rows + first for each, first in zip(blocks, firsts, strict=True))]
    columns = [np.arange(size), np.arange(size), *(each.columns for each in blocks)]
    starts, members = _grouped(np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32), count)
    counts = np.diff(starts)
    is_kept = (trees.low > 0) | (trees.high < counts)
    is_kept[: firsts[0]] = True
    is_kept[-1] = False

    # Of rows with the same pairs, a group's price must reach its other items, and a quota's must not be an item's.
    ranks = np.ones(count, np.int64)
    for rule, (first, keys) in zip(rules, trees.further, strict=True):
        ranks[first : first + len(keys)] = 0 if rule.is_shared else 2
    kept = np.flatnonzero(is_kept)
    kept = kept[np.argsort(ranks[kept] - 3 * counts[kept], stable=True)]
    tails = np.full(size, count - 1)
    heads = np.full(size, count)
    added_by = np.repeat(np.arange(len(rules)), [len(keys) for _, keys in trees.further])
    crossing = _nest(kept, trees.by_user, starts, members, tails, heads, trees.parents)
    if crossing[0] >= 0:
        # A demand or a capacity is not to blame, so the later of the two rows is.
        raise Unfit(FIRST_RULE + int(added_by[max(row for row in crossing if row < count - 1) - firsts[0]]))
    return trees._replace(tails=tails, heads=heads)


@compiled("(i4[::1], i4[::1], i8)")
def _grouped(keys: Array, numbers: Array, size: int) -> tuple[Array, Array]:
    """Sort by counting. Return where each key's numbers start, and the numbers in that order."""
    starts = np.zeros(size + 2, np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(size):
        starts[key + 2] += starts[key + 1]
    ordered = np.empty_like(numbers)
    for place, key in enumerate(keys):
        ordered[starts[key + 1]] = numbers[place]
        starts[key + 1] += 1
    return starts[:-1], ordered


@compiled("(i8[::1], b1[::1], i8[::1], i4[::1], i8[::1], i8[::1], i8[::1])")
def _nest(
    rows: Array, by_user: Array, starts: Array, members: Array, tails: Array, heads: Array, parents: Array
) -> tuple[int, int, int]:
    """Put each row, from the largest, inside the one that holds all its pairs.

    If one has none, return it and two rows that hold some of its pairs. Otherwise return -1 for each.
    """
    for row in rows:
        innermost = tails if by_user[row] else heads
        for place in range(starts[row], starts[row + 1]):
            outer = innermost[members[place]]
            if place == starts[row]:
                parents[row] = outer
            elif outer != parents[row]:
                return row, outer, parents[row]
            innermost[members[place]] = row
    return -1, -1, -1
