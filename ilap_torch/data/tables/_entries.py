"""This module takes the entries from the cells of each shape of table. The layout says all that there is to know."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column, Columns, answer_several, in_sheet_order
from ilap_torch.data.tables._ids import Known, as_id, parse_ids
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._titles import bracketed, item_in


class Entries(NamedTuple):
    """Each entry [K] has a row of the table, an item among the ids, a number, and perhaps a period."""

    rows: np.ndarray
    item_ids: list[str]
    items: np.ndarray
    numbers: np.ndarray
    periods: pd.Categorical | None = None


def entries_of(table: Table) -> Entries:
    """In a sheet that is transposed, what is returned as the items is the users."""
    if table.layout.shape == "long":
        return _of_pairs(table)
    columns = table.given("value", "choice")
    if table.layout.shape == "wide":
        return _of_grid(table, in_sheet_order(columns))
    return _of_choices(table, columns)


def _of_pairs(table: Table) -> Entries:
    item_ids, items = parse_ids(table.grid, table.joined(table.given("item")), "item", table.words.known)
    if table.layout.value is not None:
        return Entries(np.arange(len(items)), item_ids, items, np.full(len(items), float(table.layout.value)))
    [value] = table.given("value", "bought")
    numbers = table.words.numbers(table.grid, table.cells[[value.place]], table.layout)[:, 0]
    rows = np.flatnonzero(~np.isnan(numbers))
    if len(rows) < len(numbers):
        items = items[rows]
        numbers = numbers[rows]
    return Entries(rows, item_ids, items, numbers)


def _of_grid(table: Table, columns: Columns) -> Entries:
    if table.layout.transpose:
        known = Known()
    else:
        known = table.words.known
    questions, names = zip(*heads_of(table, columns, known), strict=True)
    header_line = table.header_lines[-1] if table.header_lines else 1
    lines = [header_line] * len(names)
    item_ids, items = parse_ids(table.grid, pd.Series(names, lines, dtype="str"), "column's header", known)
    codes, labels = pd.factorize(np.array(questions, object))
    is_repeated = pd.Series(codes * len(items) + items).duplicated()
    if is_repeated.any():
        raise table.error(f"{names[is_repeated.argmax()]!r} heads several columns. Rename or remove one.")
    numbers = table.words.numbers(table.grid, table.cells[[column.place for column in columns]], table.layout)
    rows, places = np.nonzero(~np.isnan(numbers))
    groups = [[column for column, code in zip(columns, codes, strict=True) if code == k] for k in range(len(labels))]
    is_split = table.layout.periods == "yes" or (len(item_ids) < len(names) and answer_several(groups))
    periods = None
    if is_split and len(labels) > 1:
        periods = pd.Categorical.from_codes(codes[places], labels)
    return Entries(rows, item_ids, items[places], numbers[rows, places], periods)


def heads_of(table: Table, columns: Columns, known: Known) -> list[tuple[str, str]]:
    """Return each column's question, and its item. With no header, the items count from 1."""
    if not table.has_header:
        before = max((column.place for column in table.given("user", "item")), default=-1)
        return [("", str(column.place - before)) for column in columns]
    # An item is looked for within a header only if few have a header to themselves.
    is_worded = 2 * sum(column.title in known for column in columns) < len(columns)
    shared = 0
    while all(len(c.parts) > shared + 1 and c.parts[shared] == columns[0].parts[shared] for c in columns):
        shared += 1

    heads = []
    for column in columns:
        question, part = bracketed(column.title)
        joined = " ".join(column.parts[shared:])
        found = None
        if is_worded and joined not in known:
            found = item_in(column.title, known)
        if found:
            heads.append((question if part else found[0], found[1]))
        elif part and joined not in known and (len(column.parts) == 1 or table.layout.periods == "yes"):
            heads.append((question, part))
        else:
            heads.append(("", joined))
    return heads


def _of_choices(table: Table, columns: Columns) -> Entries:
    layout = table.layout
    periods = choices_by_period(table, columns)
    parts = []
    for period, own in enumerate(periods.values()):
        for place, column in enumerate(own, 1):
            cells = table.cells[column.place].reset_index(drop=True)
            if layout.list_separator:
                split = partial(table.words.split, mark=layout.mark)
                cells = cells.map(split).explode().dropna().astype("str")
            # Beside other choices, the items in one cell tie.
            if layout.list_separator and len(own) == 1:
                within = cells.groupby(level=0).cumcount()
            else:
                within = 0
            parts.append(pd.DataFrame({"cell": cells, "place": place + within, "period": period}))
    chosen = pd.concat(parts)
    chosen = chosen[~chosen["cell"].str.lower().isin(table.words.gaps)]
    rows = chosen.index.to_numpy(np.int64)
    places = chosen["place"].to_numpy(np.int64)
    codes = chosen["period"].to_numpy(np.int64)
    if table.words.known.ids:
        known = table.words.known
    else:
        known = _usual_spellings(chosen["cell"])
    item_ids, items = parse_ids(table.grid, chosen["cell"].set_axis(table.cells.index[rows]), "item", known)

    keys = (rows * len(periods) + codes * (layout.periods == "yes")) * len(item_ids) + items
    best = np.unique(keys, return_index=True)[1]
    if len(best) < len(rows):
        line = table.cells.index[np.delete(rows, best).min()]
        table.grid.notes.append(f"skipped {len(rows) - len(best)} repeated choices, first at line {line}")
    if layout.scale == "ranks":
        numbers = places[best].astype(np.float64)
    else:
        numbers = np.ones(len(best))
    by_period = None
    if layout.periods == "yes":
        by_period = pd.Categorical.from_codes(codes[best], list(periods))
    return Entries(rows[best], item_ids, items[best], numbers, by_period)


def _usual_spellings(cells: pd.Series) -> Known:
    """Choices are typed afresh by each user. If their case counted, an item would get its seats twice."""
    commonest = cells.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    return Known(map(as_id, commonest[~commonest.str.lower().duplicated()]))


def choices_by_period(table: Table, columns: Columns) -> dict[str, Columns]:
    """Return the columns of choices in lists that each start from the first choice, under their periods' names.

    They are in the order of `--columns`, or else of their headers' numbers, or else from the left.
    """
    is_listed = bool(table.layout.column_list())
    if is_listed:
        ordered = columns
    else:
        ordered = in_sheet_order(columns)
    groups = _lists(table, ordered)
    for group in groups:
        if all(column.heading.place for column in group) and not is_listed:
            group.sort(key=lambda column: column.heading.place)
    names = list(map(_shared_name, groups))
    if not all(names) or len(set(names)) < len(names):
        names = [f"period {number + 1}" for number in range(len(names))]
    return dict(zip(names, groups, strict=True))


def _lists(table: Table, columns: Columns) -> list[Columns]:
    """Lists show by numbers that start again. Periods also show by their names, or by their headers' first word."""
    titles = [column.heading for column in columns]
    firsts = sum(title.place == 1 for title in titles)
    if firsts > 1 and all(title.place for title in titles):
        if len(set(titles)) == len(titles) and len({title.stem for title in titles}) == firsts:
            return _grouped(columns, [title.stem for title in titles])
        places = [title.place for title in titles]
        return _grouped(columns, [places[:count].count(place) for count, place in enumerate(places)])
    if table.layout.periods == "yes":
        for keys in ([title.period.lower() for title in titles], [title.stem.partition(" ")[0] for title in titles]):
            if all(keys) and len(set(keys)) > 1:
                return _grouped(columns, keys)
    are_lists = table.layout.list_separator and not any(title.choice for title in titles)
    if table.layout.periods == "yes" or are_lists:
        return [[column] for column in columns]
    return [columns]


def _grouped(columns: Columns, keys: Sequence[object]) -> list[Columns]:
    groups = defaultdict(list)
    for column, key in zip(columns, keys, strict=True):
        groups[key].append(column)
    return list(groups.values())


def _shared_name(columns: Sequence[Column]) -> str:
    """Return what the headers have in common."""
    titles = [column.heading for column in columns]
    words = [word for word in titles[0].stem.split() if all(word in title.stem.split() for title in titles)]
    return titles[0].period or " ".join(word for word in words if not roles.CHOICE.search(word))
