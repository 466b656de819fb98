"""Which columns of a sheet are a grid of ratings: those that are headed by items, or else those on one scale."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column, Columns, apart, sharing_words
from ilap_torch.data.tables._ids import Known, listed
from ilap_torch.data.tables._reading import Rank, Verdict, rank_of_words
from ilap_torch.data.tables._scales import SMALL_SCALE, share_ranked
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import bracketed, item_in

# For each column of a grid, its question and its item.
Heads = dict[Column, tuple[str, str]]
Found = tuple[Heads, Verdict]
_NO_ITEM = "|".join((roles.COMMENTS, roles.TOTALS, roles.PERSONAL))
_ASIDE = _NO_ITEM, roles.INDEXES, *roles.PERSON.names, roles.LOAD
# Large ratings of different items are taken to be on one scale while their sizes are within this factor.
_ALIKE = 10
# A row for each pair seldom has more columns than this if all are numbers.
_MOST_IN_A_PAIR = 6


def find_grids(table: Table, given: Columns, feedback: bool) -> Iterator[Found]:
    """With the `given` columns. `feedback` may be about items that are no longer offered."""
    if table.header is None:
        yield from _matrix(table, given)
        return
    plain = [column for column in table.free if column.title and not (column.is_named(*_ASIDE) or column.is_time)]
    columns = [column for column in table.free if column.could_rate and column.kind != "known"] + given
    known = _headed_by_items(table, columns)
    asked = _in_brackets(columns, known)
    if not (known or asked):
        yield from _on_one_scale(table, plain, given)
        return
    heads = _by_title(given) | known | asked
    added, left = _also_items(table, heads, [] if asked else [c for c in plain if c not in heads], feedback)
    doubt = f"{left[0].shown} is not among the items, and some of those have no column." if left else ""
    yield heads | _by_title(added), Verdict(Rank.FORM, min(len(known), 2), doubt, table.as_roles("ignore", *left))


def _in_brackets(columns: Columns, known: Heads) -> Heads:
    """A form's grids: the questions with a known item, or else with several parts."""
    parts = {c: head for c in columns if (head := bracketed(c.title))[1]}
    parts = {c: head for c, head in parts.items() if not roles.is_named(roles.simplified(head[1]), _NO_ITEM)}
    sizes = Counter(question for question, _ in parts.values())
    grids = {parts[c][0] for c in known if c in parts} if known else {each for each in sizes if sizes[each] > 1}
    return {c: (question, known.get(c, ("", item))[1]) for c, (question, item) in parts.items() if question in grids}


def _by_title(columns: Sequence[Column]) -> Heads:
    return {column: ("", column.title) for column in columns}


def _headed_by_items(table: Table, columns: Columns) -> Heads:
    """A header in words of its own, such as "Years of chess", counts only if most items have no better one."""
    found = {column: head for column in columns if (head := item_in(column.title, table.words.known))}
    sizes = Counter(question for question, _ in found.values())
    sure = {c: head for c, head in found.items() if not head[0] or sizes[head[0]] > 1 or bracketed(c.title)[1]}
    taken = {table.words.match(item) for _, item in sure.values()}
    lone = {column: ("", item) for column, (_, item) in found.items() if table.words.match(item) not in taken}
    return sure | lone if len(lone) > max(1, len(sure)) else sure


def _also_items(table: Table, heads: Heads, rest: Columns, feedback: bool) -> tuple[Columns, Columns]:
    """Columns under other headers that are misspelt items or complete the users' rankings, and those that may be."""
    kinds, words = {column.kind for column in heads}, set().union(*(column.vocabulary for column in heads))
    rest = [c for c in rest if c.kind in kinds - {"gap"} and (c.kind == "number" or words & c.vocabulary)]
    rest = [column for column in rest if column not in _off_scale([*heads, column])]
    absent = Known(table.words.known.ids - {table.words.match(item) for _, item in heads.values()})
    added = [column for column in rest if absent.nearest(column.title, 0.75)]
    if not rest or _ranked(list(heads)) > 0.9:
        return added, []
    if (strays := _strays_among_ranks([*heads, *rest])) or feedback or _ranked([*heads, *rest]) > 0.6:
        return [column for column in rest if column not in strays], []
    return added, rest if absent.ids and not added else []


def _on_one_scale(table: Table, plain: Columns, given: Columns) -> Iterator[Found]:
    named = table.given("user") or any((roles.PERSON.tier(c.name) or not c.title) and c.sample for c in table.free)
    first, empty = None if named or not plain else plain[0], [column for column in plain if not column.sample]
    least = 1 if table.words.options.layout or given else 2
    groups = [group for group in _scales(plain, first, given) if group and len(group + empty) >= least]
    for group in groups:
        scattered = not (group[2:] or empty) and group[-1].place > group[0].place + 1
        if all(column.title.isdigit() for column in group):
            rank = Rank.LIKELY
        elif scattered or (not (group[1:] or empty[1:]) and {*plain} - {*group, *empty, first}):
            rank = Rank.LAST_RESORT
        else:
            numeric = group[0].share("number", "place") >= 0.5
            rank = Rank.POSSIBLE if numeric else rank_of_words(table, group, group[0].kind == "word")
        answer = table.as_roles("ignore", *(column for each in groups for column in each if column not in group))
        strays, doubt = _strays(group, first, given), ""
        if 0 < len(strays) < len(group):
            doubt = f"{listed([column.shown for column in strays])} may be no item, but a fact about the user."
            without = [table.as_roles("user" if c is first and apart(c) == 1 else "ignore", c)[0] for c in strays]
            yield _by_title([c for c in group + empty if c not in strays]), Verdict(rank, 0, doubt, without + answer)
            answer = table.as_roles("value", *strays) + answer
        yield _by_title(group + empty), Verdict(rank, 0, doubt, answer)


def _scales(plain: Columns, first: Column | None, given: Columns) -> list[Columns]:
    """The numbers, and each vocabulary of a few words. The `first` column may be the users."""
    numbers = [column for column in plain if column.share("number", "place") >= 0.5]
    if first and first in numbers and _holds_ids(first, numbers[1:] + given):
        numbers.remove(first)
    texts = [c for c in plain if c.sample and c.could_rate and c.kind not in ("number", "place", "known", "mail")]
    words = sharing_words([column for column in texts if column not in numbers], as_values=True)
    words = [group for group in words if group != [first]]
    if given:
        return [given + next((group for group in words if group[0].kind == given[0].kind), numbers)]
    # One column of words is a grid only if nothing else could be.
    return [numbers, *(each for each in words if each[1:] or (not numbers and (each[0].has_values or not words[1:])))]


def _strays(group: Columns, first: Column | None, given: Columns) -> Columns:
    """Those that may be no items: by their scale, by a header unlike the others', or by rising from row to row."""
    far = _off_scale(group) if _ranked(group) < 0.9 else []
    asks = [column for column in group if column.asks]
    strays = [c for c in group if c in far or roles.REWARD.tier(c.name) or (c in asks and 2 * len(asks) < len(group))]
    strays += [c for c in group if c not in strays and re.search(r"(?i)^max\w*\.? \w|\w max\.?$", c.title)]
    strays += [c for c in group if c is first and c not in strays and c.head[2:] and (np.diff(c.sizes) >= 1).all()]
    strays += _strays_among_ranks([column for column in group if column not in strays])
    return [column for column in strays if column not in given]


def _matrix(table: Table, given: Columns) -> Iterator[Found]:
    """With no header nothing can settle that it is one."""
    columns, asked = given or table.free, table.words.options.layout or given
    if not (columns and (asked or (columns[2:] and all(c.has_values or not c.sample for c in columns[1:])))):
        return
    first, *rest = columns
    users = table.given("user") or [first] * bool(first.sample and (not first.has_values or _holds_ids(first, rest)))
    heads = {c: ("", str(c.place - (users[-1].place if users else -1))) for c in columns if c not in users}
    rank = Rank.POSSIBLE if asked or len(rest) >= _MOST_IN_A_PAIR or _unlike_a_log(*columns) else Rank.LAST_RESORT
    if heads:
        yield heads, Verdict(rank, doubt="" if asked else "with no header, the columns may be items counted from 1.")


def _unlike_a_log(first: Column, second: Column, *rest: Column) -> bool:
    """Whether the second column is on the scale of the rest, and the first is too or has no user twice."""
    tops = [column.top for column in (second, *rest) if column.top] or [1]
    alike = max(tops) <= _ALIKE * min(tops)
    if rest[1:]:
        pairs = list(zip(first.sizes, second.sizes, strict=True))
        return alike and not (apart(first) < 1 and pairs[2:] and pairs == sorted(set(pairs)) and "" not in first.head)
    low, high = np.nanmin([1, *rest[0].sizes]), max(rest[0].top, 5)
    fits = {column: not ((column.sizes < low) | (column.sizes > high)).any() for column in (first, second)}
    rated = not second.is_whole or (alike and fits[second] and (rest[0].is_whole or len(first.head) <= 20))
    unsorted = first.has_values and fits[first] and bool((np.diff(first.sizes) < 0).any())
    return rated and len(first.head) > 1 and (apart(first) == 1 or not first.is_whole or unsorted)


def _holds_ids(first: Column, others: Sequence[Column]) -> bool:
    """Whether a first column of numbers holds ids rather than ratings."""
    far = first.top > 4 * max([1, *(column.top for column in others)]) or (first.counts_rows and len(first.head) > 5)
    return apart(first) > 0.9 and all(map(str.isdecimal, first.head)) and (far or not others)


def _off_scale(columns: Sequence[Column]) -> Columns:
    """The few whose usual number is above all of the others'. Beside other numbers than stars or ranks, far above."""
    usual = {c: np.median(np.abs([*map(c.words.size, c.sample)])) for c in columns if c.share("number") == 1}
    order = sorted(usual, key=usual.__getitem__)
    tops = np.maximum.accumulate([5, *(column.top for column in order)])
    whole = np.logical_and.accumulate([True, *(column.is_whole for column in order)])
    for k in range(max(len(order) // 2, 1), len(order)):
        column, top = order[k], tops[k]
        if top <= SMALL_SCALE and whole[k]:
            # A few high ratings of one item are chance, unless all are above five stars.
            enough = len(column.sample) > 9 or (len(column.sample) > 2 and top == 5 < np.nanmin(column.sizes))
            if usual[column] > (top if enough else SMALL_SCALE):
                return order[k:]
        elif usual[column] > _ALIKE * top and k > 1 and not column.words.options.layout:
            return order[k:]
    return []


def _ranked(columns: Sequence[Column]) -> float:
    sizes = np.column_stack([column.sizes for column in columns])
    rows, places = np.nonzero(~np.isnan(sizes))
    return share_ranked(rows, sizes[rows, places])


def _strays_among_ranks(columns: Sequence[Column]) -> Columns:
    """The one or two columns without which every user's numbers are a ranking. Such facts are given by nearly all."""
    full = [column for column in columns if column.filled > 0.8]
    if len(columns) < 3 or len(full) > 40 or _ranked(columns) > 0.6:
        return []
    counts = [count for count in (1, 2) if len(columns[0].head) * (len(columns) - count - 1) > 3]
    trials = (each for count in counts for each in combinations(full, count))
    return list(next((each for each in trials if _ranked([c for c in columns if c not in each]) > 0.9), ()))
