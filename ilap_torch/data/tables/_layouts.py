"""The three layouts of ratings. Each gives the same thing: who said what of which item."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.memory import require_memory
from ilap_torch.data.tables._columns import Columns
from ilap_torch.data.tables._detect import PAIR
from ilap_torch.data.tables._ids import parse_ids
from ilap_torch.data.tables._options import Grid, ReadOptions
from ilap_torch.data.tables._rows import UserRows
from ilap_torch.data.tables._scales import Words
from ilap_torch.data.tables._table import Table, bracketed

# Peak memory for each cell of a sheet with a row for each user.
_BYTES_PER_CELL = 120


class Entries(NamedTuple):
    """For each entry [K]: its user and item among the ids, its number, and its row of the `table`.

    `title` is what the header says of the numbers, and `scale` is None if nothing has settled it yet.
    `spare` are a log's other columns, which may hold its times.
    """

    table: Table
    user_ids: list[str]
    item_ids: list[str]
    users: np.ndarray
    items: np.ndarray
    numbers: np.ndarray
    rows: np.ndarray
    title: str
    scale: str | None
    spare: tuple[int, ...] = ()


def long(grid: Grid, options: ReadOptions) -> Entries:
    """A row for each pair."""
    columns = Columns(PAIR, options)
    table = columns.table(grid)
    user, item, reward = picked = columns.pick(table)
    numbers, scale = Words(options).numbers(grid, table.cells[[reward]])
    user_ids, users = parse_ids(grid, table.cells[user], "user")
    item_ids, items = parse_ids(grid, table.cells[item], "item")
    rows = np.flatnonzero(~np.isnan(numbers[:, 0]))
    if len(numbers) and not len(rows) and table.header and columns.named_row(grid) is None:
        raise table.error(f"there is no rating under {table.shown(reward)}. {columns.cure}")
    _note_gaps(grid, len(numbers) - len(rows), "rows")
    spare = tuple(column for column in table.present if column not in picked)
    rated = rows if len(rows) < len(numbers) else slice(None)
    entries = users[rated], items[rated], numbers[rated, 0], rows
    return Entries(table, user_ids, item_ids, *entries, table.title(reward), scale, spare)


def wide(grid: Grid, options: ReadOptions) -> Entries:
    """A row for each user, and a column for each item."""
    sheet = UserRows.of(grid, options)
    table = sheet.table
    columns = sheet.chosen[1:] or sheet.asked or _rated(sheet)
    user_ids, users = _users(sheet, columns)
    if table.header:
        names = [bracketed(table.title(each))[1] if each in sheet.asked else table.title(each) for each in columns]
    else:
        names = [str(column - (-1 if sheet.person is None else sheet.person)) for column in columns]
        grid.notes.append("items count from 1")
    item_ids, items = parse_ids(grid, pd.Series(names, [table.line] * len(names), dtype="str"), "item")
    if len(item_ids) < len(items):
        raise table.error(f"{item_ids[np.bincount(items).argmax()]!r} heads several columns. {sheet.cure}")
    numbers, scale = sheet.words.numbers(grid, table.cells[columns])
    rows, places = np.nonzero(~np.isnan(numbers))
    _note_gaps(grid, numbers.size - len(rows), "cells")
    entries = users[rows], items[places], numbers[rows, places], rows
    return Entries(table, user_ids, item_ids, *entries, _said_of_all(table, columns), scale)


def choices(grid: Grid, options: ReadOptions) -> Entries:
    """A row for each user, which lists items from best to worst."""
    sheet = UserRows.of(grid, options, "choices")
    table = sheet.table
    columns = sheet.chosen[1:] or sheet.choices or sheet.others
    user_ids, users = _users(sheet, columns)
    cells = pd.concat([table.cells[column] for column in columns])
    filled = np.flatnonzero(~cells.str.lower().isin(sheet.words.gaps))
    _note_gaps(grid, len(cells) - len(filled), "cells")
    item_ids, items = parse_ids(grid, cells.iloc[filled], "item")
    places, rows = np.divmod(filled, max(len(table.cells), 1))
    best = np.unique(rows * len(item_ids) + items, return_index=True)[1]
    if len(best) < len(rows):
        line = table.cells.index[np.delete(rows, best).min()]
        grid.notes.append(f"skipped {len(rows) - len(best)} choices that repeat a better one, first at line {line}")
    return Entries(
        table, user_ids, item_ids, users[rows[best]], items[best], places[best] + 1.0, rows[best], "", "ranks"
    )


def _said_of_all(table: Table, columns: list[int]) -> str:
    """A form's questions, or else the words that every header has, such as "rank"."""
    titles = [table.title(column) for column in columns]
    if all(bracketed(title)[1] for title in titles):
        return " ".join(dict.fromkeys(bracketed(title)[0] for title in titles))
    return " ".join(sorted(set.intersection(*(set(re.findall(r"[^\W_]+", title)) for title in titles))))


def _rated(sheet: UserRows) -> list[int]:
    """All but the columns of text. If there are no others, their words may be ratings."""
    return sheet.rated if sheet.table.header and any(map(sheet.sample, sheet.rated)) else sheet.others


def _users(sheet: UserRows, columns: list[int]) -> tuple[list[str], np.ndarray]:
    """The ids, and each row's place among them."""
    table, grid = sheet.table, sheet.table.grid
    if not columns:
        raise table.error(f"found no column of answers. {sheet.cure}")
    rows = len(table.cells) + grid.unread
    size = f"{rows:,} rows of {len(columns):,} cells in {grid.source}"
    require_memory(rows * len(columns) * _BYTES_PER_CELL, f"Reading {size}", "Save a row for each rating.")
    sheet.note_the_rest(columns)
    lines = table.cells.index
    if sheet.person is None:
        steps = np.diff(lines)
        for place in np.flatnonzero(steps > min(steps, default=0))[:1]:
            raise grid.error(lines[place] + 1, "an empty row may be a user or not. Remove it, or write NA in it.")
        return [str(number + 1) for number in range(len(lines))], np.arange(len(lines))
    ids, users = parse_ids(grid, table.cells[sheet.person], "user")
    if len(ids) < len(users):
        grid.notes.append(f"{ids[np.bincount(users).argmax()]!r} has several rows, which all count")
    return ids, users


def _note_gaps(grid: Grid, count: int, what: str) -> None:
    if count:
        grid.notes.append(f"skipped {count:,} {what[: None if count > 1 else -1]} with no rating")
