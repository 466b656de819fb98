"""This module reads tables with a row for each id and its features."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.core.ids import canonical
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._columns import in_order, named, one_of
from ilap_torch.data.tables._encoding import as_factors, is_free_text, label_counts
from ilap_torch.data.tables._grid import Grid, NoReading
from ilap_torch.data.tables._header import find_table
from ilap_torch.data.tables._ids import Known, note_lookalikes, parse_ids
from ilap_torch.data.tables._layout import DEFAULTS, Layout
from ilap_torch.data.tables._numbers import looks_numeric, parse_numbers, without_unit
from ilap_torch.data.tables._read import File, Parsed, opened
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._times import DATE_ORDERS, readings
from ilap_torch.data.tables._words import GAPS, Words

NO_ENTRY = GAPS | {"?", "(no genres listed)"}


class Keyed(NamedTuple):
    """These are distinct ids, and their numbers: [K] counts or [K, R] features."""

    ids: list[str]
    numbers: np.ndarray

    def rows(self, ids: Sequence[str], source: object) -> np.ndarray:
        """Return the numbers of these ids, all of which must be present."""
        places = {name: place for place, name in enumerate(self.ids)}
        missing = [name for name in ids if name not in places]
        if missing:
            raise InputError(f"{source} has no row for {missing[0]!r} ({len(missing)} ids in all). Add them.")
        return self.numbers[[places[name] for name in ids]]


def read_features(file: str | Path | File, layout: Layout = DEFAULTS) -> Keyed:
    """Read an item and its features, as numbers. The columns are put in an order that does not depend on the file's."""
    table = opened(file).read(layout, partial(_attributes, roles.ITEM_KEY, False), Known()).result
    if all(kind == np.float64 for kind in table.dtypes):
        numbers = table.to_numpy()
    else:
        numbers = as_factors(table, len(table))
    return Keyed(table.index.tolist(), numbers[:, np.lexsort(numbers[::-1])])


def read_attributes(file: str | Path | File, side: str, layout: Layout = DEFAULTS) -> pd.DataFrame:
    """Read a "user" or an "item" and its features: numbers, dates or text, with gaps. The ids are the index."""
    role = roles.USER_KEY if side == "user" else roles.ITEM_KEY
    return opened(file).read(layout, partial(_attributes, role, True), Known()).result


def _attributes(role: roles.Role, gaps_in_numbers: bool, grid: Grid, layout: Layout) -> Parsed:
    table = table_with_rows(grid, Words(layout), layout, [role])
    table.choose([role.label, "feature"], open_ended=True)
    usual = in_order(table, [role], open_ended=True)
    rest = table.given("feature") or [column for column in table.free if not column.is_named(roles.INDEXES)]
    keys = usual or named(table, [role])[0]
    candidates = [
        [key, *(c for c in rest if c is not key and (c.title or c.place or not table.has_header))] for key in keys
    ]
    key, *columns = one_of(table, [each for each in candidates if each[1:]], [role.label, "features"])
    ids, first = distinct_ids(grid, table.cells[key.place], role.label)
    features = [column.place for column in columns]
    gaps = table.cells[features].apply(lambda column: column.str.lower().isin(NO_ENTRY))
    cells = table.cells[features].mask(gaps).apply(without_unit)
    prose = [c.place for c in columns if c.is_named(roles.FREE_TEXT) and not layout.column_list()]
    # A typo among numbers is refused, rather than making categories of them all.
    shares = {column: _share_of_numbers(cells[column]) for column in features}
    numeric = [column for column in features if shares[column] > (0.99 if column in prose else 0.5)]
    typed = {column: _dates_or_text(table, cells[column]) for column in features if column not in (*numeric, *prose)}
    typed = {column: each for column, each in typed.items() if each.dtype != "category" or not is_free_text(each)}
    for each in typed.values():
        if each.dtype == "category":
            note_lookalikes(grid, sorted(label_counts(each)), "categories")
    if numeric:
        filler = "0" if gaps_in_numbers else ""
        numbers = parse_numbers(grid, cells[numeric].fillna(filler), "feature", layout)
        typed |= pd.DataFrame(numbers, cells.index, numeric).mask(gaps[numeric]).items()
    left_out = ", ".join(column.shown for column in columns if column.place not in typed)
    if left_out:
        grid.notes.append(f"left out the free text in {left_out}")
    if not typed:
        raise table.error(f"found no features but {left_out}, which is empty or free text.")
    table.take({key: role.label} | {column: "feature" if column.place in typed else "ignore" for column in columns})
    frame = pd.DataFrame(typed).iloc[first].set_axis(ids)
    # An order that does not depend on the file's.
    frame = frame[sorted(frame, key=lambda column: frame[column].head(100).map(str).tolist())]
    names = {column.place: f"{column.name or 'column'} ({column.place + 1})" for column in columns}
    return Parsed(frame.rename(columns=names), table, 1)


def _share_of_numbers(cells: pd.Series) -> float:
    sample = cells.dropna().head(1000).tolist()
    return sum(map(looks_numeric, sample)) / max(len(sample), 1)


def _dates_or_text(table: Table, cells: pd.Series) -> pd.Series:
    dates = readings(cells.dropna(), table.layout.dates)
    if len(dates) > 1:
        line = (dates[0] != dates[1]).idxmax()
        raise table.grid.error(line, f"in {cells[line]!r} the day may come first or second.", *DATE_ORDERS)
    if dates:
        return dates[0].reindex(cells.index)
    return cells.map(canonical, na_action="ignore").astype("category")


def table_with_rows(grid: Grid, words: Words, layout: Layout, wanted: Sequence[roles.Role]) -> Table:
    table = find_table(grid, words, layout, wanted)
    if table.cells.empty:
        raise NoReading(f"{grid.source} has no rows. It needs one for each {wanted[0].label}.")
    return table


def distinct_ids(grid: Grid, cells: pd.Series, what: str, known: Known | None = None) -> tuple[list[str], np.ndarray]:
    """Return the ids, which must not repeat, and the row of each."""
    ids, places = parse_ids(grid, cells, what, known)
    first = np.unique(places, return_index=True)[1]
    repeats = np.setdiff1d(np.arange(len(places)), first)
    if len(repeats):
        row = repeats[0]
        earlier = cells.index[first[places[row]]]
        raise grid.error(cells.index[row], f"{ids[places[row]]!r} is already on line {earlier}. Keep one row.")
    return ids, first
