"""Tell the layout of a table of ratings from its first rows, or ask."""

import re
from dataclasses import replace

import numpy as np

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._columns import Columns
from ilap_torch.data.tables._options import HEAD_ROWS, Grid, ReadOptions
from ilap_torch.data.tables._rows import UserRows, surely_a_choice

PAIR = (roles.USER, roles.ITEM, roles.REWARD)
_SAMPLE_ROWS = 2000
# The ratings of different items are taken to be on one scale while their sizes are within this factor.
_ALIKE = 10
# A row for each pair seldom has more columns than this if all are numbers.
_MOST_IN_A_PAIR = 6


def detect_layout(grid: Grid, options: ReadOptions) -> str:
    """One of long, wide and choices."""
    if options.column_list():
        return "long"
    sample = replace(grid, cells=grid.cells.head(_SAMPLE_ROWS), notes=[])
    start = Columns(PAIR, options).named_row(sample)
    if start is not None and "[" not in "".join(sample.names or sample.head[start]):
        return "long"
    rows = UserRows.of(sample, options)
    layout = _by_header(rows, start is not None) if rows.table.header else _without_header(rows)
    if layout is None:
        raise rows.table.error(
            f"this table can be read in more than one way. Set {options.spell('layout')} to long if each row is a "
            f"user, an item and a reward (or name those with {options.spell('columns')}); to wide if each row is a "
            "user and each column an item; or to choices if each row lists a user's items from best to worst."
        )
    return layout


def _by_header(rows: UserRows, names_a_pair: bool) -> str | None:
    table = rows.table
    names = ["" if column in (*rows.asked, *rows.choices) else name for column, name in enumerate(table.names)]
    items, rewards = roles.ITEM.matches(names), roles.REWARD.matches(names)
    if (names_a_pair and not rows.asked) or any(not rows.has_values(column) for column in items if column):
        return "long"
    if len(rows.choices) > 1 or (rows.choices and len(rows.others) == 1):
        return "choices" if _lists_items(rows) else None
    if rows.asked:
        return "wide"
    rated = rows.rated
    if len(rated) < 2 or (rows.person is not None and not table.cells[rows.person].is_unique):
        return "long"
    if rows.person in items:
        # A row for each item, perhaps.
        return "long" if rewards or roles.USER.matches(names) else None
    if any(roles.is_named(names[column], "item|.*id|asin|isbn") for column in items):
        return "long"
    if (rewards or (items and roles.USER.matches(names))) and len(rows.others) == 2:
        return "long"
    if rewards or _could_be_numbered_items(rows, rated):
        return None
    if all(table.title(column).isdigit() for column in rated) or _has_gaps(rows, rated[:1]):
        return "wide"
    # Three columns of numbers could be a pair and its reward, and so could four with an index or a column of text.
    counted = rows.person is None or not table.title(rows.person) or len(rated) < len(rows.others)
    few = len(rated) <= 2 + counted and not _has_gaps(rows, rated[:-1]) and not _holds_words(rows, rated[0])
    return "wide" if not few and _alike(rows, rated) else None


def _lists_items(rows: UserRows) -> bool:
    """Numbers under "Option 1" may be its ratings. Under "1st choice" they are items, if no user repeats one."""
    if not all(rows.words.is_value(cell) for column in rows.choices for cell in rows.sample(column)):
        return True
    return _seldom_repeat(rows, rows.choices) and surely_a_choice(rows.table.title(rows.choices[0]))


def _could_be_numbered_items(rows: UserRows, columns: list[int]) -> bool:
    """As under "Course 1" and "Course 2", if each user lists other whole numbers there."""
    stems = {re.sub(rf"(?<=\D){place}$", "", rows.table.names[column]) for place, column in enumerate(columns, 1)}
    return len(stems) == 1 and all(map(str.isdigit, rows.sample(columns[0]))) and _seldom_repeat(rows, columns)


def _seldom_repeat(rows: UserRows, columns: list[int]) -> bool:
    lists = ([cell for cell in row if cell] for row in rows.table.cells[columns].head(HEAD_ROWS).to_numpy().tolist())
    return bool(np.mean([len(set(each)) == len(each) for each in lists] or [True]) > 0.8)


def _without_header(rows: UserRows) -> str | None:
    """It is long unless it could be a matrix, which nothing in such a file can settle."""
    columns = rows.table.present[1:]
    # A typo must not make a matrix pass for triples.
    least = 1 if len(columns) == 2 else 0.5
    shares = (np.mean([*map(rows.words.is_value, rows.sample(column))] or [True]) for column in columns)
    if len(columns) < 2 or any(share < least for share in shares):
        return "long"
    if len(columns) >= _MOST_IN_A_PAIR or _holds_words(rows, columns[0]):
        return None
    if len(rows.table.cells) == 1 and len(columns) == 2:
        return "long"
    if len(columns) > 2:
        return None if _alike(rows, columns) and not _sorted_pairs(rows) else "long"
    users, (items, rewards) = rows.table.cells[rows.table.present[0]], (_sizes(rows, column) for column in columns)
    if not (len(items) and len(rewards)) or (len(items) > 20 and (rewards % 1).any() and not (items % 1).any()):
        return "long"
    lowest, highest = min(rewards.min(), 1), max(rewards.max(), 5)

    def on_the_scale(numbers: np.ndarray) -> bool:
        return bool(((numbers >= lowest) & (numbers <= highest)).all())

    first = _sizes(rows, rows.table.present[0])
    a_third_item = on_the_scale(first) and bool((np.diff(first) < 0).any())
    a_second_item = (on_the_scale(items) and _alike(rows, columns)) or _has_gaps(rows, columns[:1]) or (items % 1).any()
    return None if a_second_item and (users.is_unique or a_third_item or (first % 1 > 0).any()) else "long"


def _sorted_pairs(rows: UserRows) -> bool:
    """Whether the first two columns are in the order of a sorted log, in which a user has several items."""
    users, items = (_sizes(rows, column) for column in rows.table.present[:2])
    pairs = list(zip(users, items, strict=False))
    return len(users) == len(items) > 2 and len(set(users)) < len(users) and pairs == sorted(set(pairs))


def _sizes(rows: UserRows, column: int) -> np.ndarray:
    return np.array([rows.words.size(cell) for cell in rows.sample(column)])


def _alike(rows: UserRows, columns: list[int]) -> bool:
    tops = [np.nanmax(np.abs([0, *_sizes(rows, column)])) for column in columns]
    tops = [top for top in tops if top] or [1]
    return bool(max(tops) <= _ALIKE * (min(tops) if len(tops) < _MOST_IN_A_PAIR else np.median(tops)))


def _has_gaps(rows: UserRows, columns: list[int]) -> bool:
    return any(rows.table.cells[column].map(rows.words.is_gap).any() for column in columns)


def _holds_words(rows: UserRows, column: int) -> bool:
    cells = rows.sample(column)
    return bool(cells) and all(rows.words.is_value(cell) and cell[-1].isalpha() for cell in cells)
