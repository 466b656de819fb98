"""Propose what a table's answers are worth, and whether they are for several periods."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Columns, answer_several, in_sheet_order, seldom_repeat, sharing_words
from ilap_torch.data.tables._entries import Entries, choices_by_period, entries_of, heads_of
from ilap_torch.data.tables._grid import Question
from ilap_torch.data.tables._numbers import looks_numeric
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import parse_title
from ilap_torch.data.tables._words import MOST_WORDS, USUAL_WORDS

# The answers of so many users show the scale.
_SAMPLE = 1000
# These headers ask for ranks, and under the others 1 may be the best or the worst.
_RANKED = re.compile(r"\brank|\b1 ?(=|is|for) ?(best|first|top|highest|most)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"rank|priorit|\b(pref\w*|prio|order|position|place|choice)\b", re.IGNORECASE)
# This is a number as in "1.", "#1" or "1st".
_PLACE = re.compile(r"\d+\.|\D+\d.*|\d+ ?[^\d.,e].*")
_PERIODS = {"periods": "yes"}, {"periods": "no"}


def propose_scale(table: Table) -> Iterator[Question]:
    """Put a scale and the periods in the table's layout, and yield any doubts about them."""
    columns = in_sheet_order(table.given("value", "choice", "bought"))
    if table.layout.points:
        settled = "ranks"
    elif columns:
        settled = None
    else:
        settled = "numbers"
    table.settle(scale=settled)
    if table.layout.shape == "choices":
        if not table.layout.periods:
            yield from _periods_of_choices(table, columns)
        if not table.layout.scale:
            yield from _scale_of_choices(table, columns)
        return
    if not table.layout.scale:
        yield from _scale_of_words(table, columns)
    wants_periods = table.layout.shape == "wide" and not (table.layout.periods or table.layout.transpose)
    if table.layout.scale and not wants_periods:
        return

    is_log = table.layout.shape == "long"
    if is_log:
        users = table.cells[table.given("user", "item")[0].place]
        cells = table.cells[users.isin(users.iloc[:_SAMPLE])]
    else:
        cells = table.cells.iloc[:_SAMPLE]
    sample = replace(table, cells=cells.iloc[: 100 * _SAMPLE], grid=replace(table.grid, notes=[]))
    sample.settle(periods="yes", scale="numbers")
    entries = entries_of(sample)
    if wants_periods:
        yield from _periods_of_grid(table, heads_of(sample, columns, table.words.known), columns, entries)
    lists = entries.items if table.layout.transpose else entries.rows
    if is_log:
        lists = sample.joined(table.given("user")).factorize()[0][entries.rows]
    elif table.layout.periods == "yes" and entries.periods is not None:
        lists = lists * len(entries.periods.categories) + entries.periods.codes
    if not table.layout.scale:
        yield from _scale_of_numbers(table, columns, lists, entries.numbers)


def _scale_of_words(table: Table, columns: Columns) -> Iterator[Question]:
    filled = [column for column in columns if column.sample]
    if 2 * sum(column.share("place") > 0 for column in filled) >= max(len(filled), 1):
        table.settle(scale="ranks")
    if not filled or any(column.share("number", "place") >= 0.5 for column in filled):
        return
    cells = pd.concat([table.cells[column.place].drop_duplicates() for column in filled])
    words = sorted(set(cells.str.lower()) - table.words.gaps)
    unknown = [word for word in words if word not in USUAL_WORDS]
    if words == ["x"] or all(column.is_ticked for column in filled):
        table.settle(scale="ticks")
    elif len(unknown) < min(len(words), 2):
        # A stray word gets a question of its own.
        table.settle(scale=",".join(f"{word}={USUAL_WORDS[word]:g}" for word in words if word in USUAL_WORDS))
    elif np.isnan([*map(table.words.size, unknown)]).any():
        table.settle(scale="ticks")
        answers = [{"scale": ",".join(f"{word}=N" for word in words)}] * (len(words) <= MOST_WORDS)
        problem = f"the values are words such as {unknown[0][:40]!r}. Each needs a number N that it is worth."
        yield table.error(problem, *answers, {"scale": "ticks"}, {"shape": "choices"})


def _scale_of_numbers(table: Table, columns: Columns, lists: np.ndarray, numbers: np.ndarray) -> Iterator[Question]:
    """Settle whether these numbers [K], each in one user's list, are ranks."""
    columns = [column for column in columns if column.sample] or columns
    shared = set.intersection(*(set(re.findall(r"[^\W_]+|=", column.title)) for column in columns))
    title = " ".join(word for word in re.findall(r"[^\W_]+|=", columns[0].title) if word in shared)
    is_ranked = roles.is_named(roles.simplified(title), roles.RANKS) or _RANKED.search(title)
    is_rated = roles.is_named(roles.simplified(title), "|".join(roles.RATINGS[:2])) or table.given("bought")
    cells = set().union(*(column.vocabulary for column in columns))
    are_places = all(_PLACE.fullmatch(cell) and (cell[-1] == "." or not looks_numeric(cell)) for cell in cells)
    counts = np.bincount(lists)
    could_rank = len(numbers) and numbers.min() == 1 and not (numbers % 1).any() and not is_rated
    if could_rank:
        share = share_ranked(lists, numbers)
    else:
        share = 0
    # Points would count down from the top, so lists of many lengths that all start at 1 are ranks.
    are_uneven = len(set(counts[counts > 0])) > 1 and (counts > 1).sum() > 4
    if could_rank and (is_ranked or (share > 0.9 and (are_uneven or are_places))):
        table.settle(scale="ranks")
        return
    # With ties, everybody still has a 1, and no more in all than without them. Mostly ties are ratings.
    have_firsts = could_rank and (np.bincount(lists, numbers == 1) > 0)[counts > 0].all()
    are_small = (np.bincount(lists, numbers) <= counts * (counts + 1) / 2).all()
    are_tied = have_firsts and are_small and (counts > 1).sum() > 5 and numbers.max() > max(2, counts.max() - 2)
    are_ranks = share > 0.6 or are_tied
    table.settle(scale="ranks" if are_ranks else "numbers")
    is_unclear = is_ranked or are_places or (could_rank and _EITHER_WAY.search(title))
    if len(numbers) and (table.layout.scale == "ranks" or is_unclear):
        yield table.error("the numbers may be ranks, of which 1 is the best.", {"scale": "ranks"}, {"scale": "numbers"})


def share_ranked(lists: np.ndarray, numbers: np.ndarray) -> float:
    """Return the share of the lists of several numbers that have 1..k once each, or 0 unless there are two."""
    counts = np.bincount(lists)
    sums = np.bincount(lists, numbers)
    squares = np.bincount(lists, np.clip(numbers, -1e9, 1e9) ** 2)
    is_ranked = (2 * sums == counts * (counts + 1)) & (3 * squares == sums * (2 * counts + 1))
    if (counts > 1).sum() > 1:
        return float(is_ranked[counts > 1].mean())
    return 0


def ranked_share(columns: Columns) -> float:
    """Return `share_ranked` for the first rows of these columns."""
    sizes = np.array([column.sizes for column in columns], ndmin=2).T
    rows, places = np.nonzero(~np.isnan(sizes))
    return share_ranked(rows, sizes[rows, places])


def _scale_of_choices(table: Table, columns: Columns) -> Iterator[Question]:
    """Ticked boxes come in the form's own order, so no two users list a pair differently."""
    mark = table.layout.mark
    lists = [table.words.split(cell, mark) for column in columns for cell in column.sample if mark]
    pairs = {pair for each in lists for pair in combinations(each, 2)}
    is_one_order = pairs and not any(pair[::-1] in pairs for pair in pairs) and not _RANKED.search(columns[0].title)
    are_boxes = len(columns) > 1 and all(len(column.vocabulary) < 2 for column in columns) and len(table.cells) > 2
    if (is_one_order and len(choices_by_period(table, columns)) == len(columns)) or (
        are_boxes and not columns[0].heading.choice
    ):
        table.settle(scale="ticks")
        yield table.error(
            "the items may be in order, or be ticks that count alike.", {"scale": "ranks"}, {"scale": "ticks"}
        )
    table.settle(scale="ranks")


def _periods_of_choices(table: Table, columns: Columns) -> Iterator[Question]:
    """Periods show by numbers that start again, by their names, or by items of their own."""
    are_apart = len(choices_by_period(table, columns)) > 1
    groups = list(choices_by_period(replace(table, layout=table.layout.following(_PERIODS[0])), columns).values())
    own_items = sharing_words(columns)
    # Where nothing repeats, columns share no item by chance.
    recur = all(
        sum(len(c.sample) for c in each) >= 1.5 * len({w for c in each for w in c.vocabulary}) for each in own_items
    )
    have_own = recur and len(own_items) > 1 and all(c.title and not c.heading.choice for c in columns)
    are_named = all(column.heading.period for column in columns)
    are_several = len(groups) > 1 and answer_several(groups) and (are_apart or are_named or have_own)
    table.settle(periods="yes" if are_several else "no")
    # "Session 1" and "Session 2" may also be a first and a second choice of session.
    is_numbered = len(groups) == len(columns) and all(column.title[-1:].isdigit() for column in columns)
    is_sure = are_apart or own_items == groups or (are_named and not (is_numbered and seldom_repeat(columns)))
    if are_several and not (is_sure and (are_apart or are_named or len(groups) < len(columns))):
        yield table.error("these columns may be for several periods, or be one list of choices.", *_PERIODS)


def _periods_of_grid(
    table: Table, heads: list[tuple[str, str]], columns: Columns, entries: Entries
) -> Iterator[Question]:
    """Ranks that start again under each question show periods. Ratings of the same items may be of two things."""
    questions = list(dict.fromkeys(question for question, _ in heads))
    groups = [[column for column, head in zip(columns, heads, strict=True) if head[0] == each] for each in questions]
    if entries.periods is not None and answer_several(groups):
        lists = entries.rows * len(groups) + entries.periods.codes
        are_ranks = table.layout.scale == "ranks" or share_ranked(lists, entries.numbers) > 0.6
        # A poll's days stand above its slots, of which each user gets one.
        is_poll = len(columns[0].parts) > 1 and heads[0][1] not in table.words.known
        if are_ranks and np.median(np.bincount(entries.rows, entries.numbers == 1)) > 1:
            table.settle(periods="yes")
        elif len(entries.item_ids) < len(columns) and not is_poll:
            singles = (table.as_roles("ignore", *(c for c in columns if c not in group)) for group in groups)
            yield table.error("an item heads several columns, perhaps for several periods.", *_PERIODS, *singles)
        elif not is_poll and all(parse_title(question).period for question in questions):
            table.settle(periods="yes")
    table.settle(periods="no")
