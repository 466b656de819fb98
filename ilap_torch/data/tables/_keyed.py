"""Tables with a row for each id: capacities, minimums, demands and features."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.core.ids import canonical
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._columns import Columns
from ilap_torch.data.tables._encoding import as_factors, is_free_text, label_counts
from ilap_torch.data.tables._ids import note_lookalikes, parse_ids
from ilap_torch.data.tables._numbers import looks_numeric, parse_numbers, without_unit
from ilap_torch.data.tables._options import DEFAULTS, Grid, ReadOptions
from ilap_torch.data.tables._read import read_table
from ilap_torch.data.tables._scales import GAPS
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._times import readings

_GAPS = GAPS | {"-", "?", "(no genres listed)"}


class Keyed(NamedTuple):
    """Distinct ids, and their numbers: [K] counts or [K, R] features."""

    ids: list[str]
    numbers: np.ndarray

    def rows(self, ids: Sequence[str], source: object) -> np.ndarray:
        """The numbers of these ids, all of which must be present."""
        places = {name: place for place, name in enumerate(self.ids)}
        if missing := [name for name in ids if name not in places]:
            raise InputError(f"{source} has no row for {missing[0]!r} ({len(missing)} ids in all). Add them.")
        return self.numbers[[places[name] for name in ids]]


def read_counts(path: str | Path, what: str, options: ReadOptions = DEFAULTS) -> Keyed:
    """Read an item and its "capacity" or "minimum", or a user and their "demand"."""
    wanted = count_roles(what)

    def parse(grid: Grid) -> Keyed:
        table, (key, column) = _picked(grid, Columns(wanted, options), what)
        counts = parse_counts(table, column, what, options)
        ids, first = distinct_ids(grid, table.cells[key], wanted[0].label)
        return Keyed(ids, counts[first])

    return read_table(path, 2, options, parse)


def count_roles(what: str) -> tuple[roles.Role, roles.Role]:
    """The id's and the count's."""
    count = next(role for role in (roles.CAPACITY, roles.MINIMUM, roles.DEMAND) if role.label == what)
    return roles.USER_KEY if count == roles.DEMAND else roles.ITEM_KEY, count


def parse_counts(table: Table, column: int, what: str, options: ReadOptions) -> np.ndarray:
    cells, grid = table.cells[[column]], table.grid
    if what == roles.MINIMUM.label and (gaps := cells[column].str.lower().isin(_GAPS)).any():
        grid.notes.append(f"{gaps.sum()} items have no minimum")
        cells = cells.mask(gaps, "0", axis=0)
    counts = parse_numbers(grid, cells, what, options)[:, 0]
    for place in np.flatnonzero((counts < 0) | (counts % 1 != 0))[:1]:
        problem = f"a {what} must be whole and not negative; found {counts[place]:g}."
        raise grid.error(table.cells.index[place], problem)
    return counts


def read_features(path: str | Path, options: ReadOptions = DEFAULTS) -> Keyed:
    """Read an item and its features, as numbers. The columns are put in an order that does not depend on the file's."""

    def parse(grid: Grid) -> Keyed:
        table = _attributes(grid, "item", options, gaps_in_numbers=False)
        plain = all(kind == np.float64 for kind in table.dtypes)
        numbers = table.to_numpy() if plain else as_factors(table, len(table))
        return Keyed(table.index.tolist(), numbers[:, np.lexsort(numbers[::-1])])

    return read_table(path, 2, options, parse)


def read_attributes(path: str | Path, side: str, options: ReadOptions = DEFAULTS) -> pd.DataFrame:
    """Read a "user" or an "item" and its features: numbers, dates or text, with gaps. The ids are the index."""
    return read_table(path, 2, options, lambda grid: _attributes(grid, side, options, gaps_in_numbers=True))


def _attributes(grid: Grid, side: str, options: ReadOptions, gaps_in_numbers: bool) -> pd.DataFrame:
    columns = Columns([roles.USER_KEY if side == "user" else roles.ITEM_KEY], options, open_ended=True)
    table, (key, *features) = _picked(grid, columns, "feature")
    ids, first = distinct_ids(grid, table.cells[key], side)
    cells = table.cells[features]
    gaps = cells.apply(lambda column: column.str.lower().isin(_GAPS))
    cells = cells.mask(gaps).apply(without_unit)
    prose = [] if columns.chosen else [each for each in features if roles.is_named(table.names[each], roles.FREE_TEXT)]
    # A typo among numbers is refused, rather than making categories of them all.
    shares = {column: _share_of_numbers(cells[column]) for column in features}
    numeric = [column for column in features if shares[column] > (0.99 if column in prose else 0.5)]
    typed = {column: _dates_or_text(grid, cells[column]) for column in features if column not in (*numeric, *prose)}
    typed = {column: each for column, each in typed.items() if each.dtype != "category" or not is_free_text(each)}
    for each in typed.values():
        if each.dtype == "category":
            note_lookalikes(grid, sorted(label_counts(each)), "categories")
    if numeric:
        numbers = parse_numbers(grid, cells[numeric].fillna("0" if gaps_in_numbers else ""), "feature", options)
        typed |= pd.DataFrame(numbers, cells.index, numeric).mask(gaps[numeric]).items()
    if left_out := ", ".join(table.shown(column) for column in features if column not in typed):
        grid.notes.append(f"left out the free text in {left_out}")
    if not typed:
        raise table.error(f"found no features but {left_out}, which is empty or free text. {columns.cure}")
    frame = pd.DataFrame(typed).iloc[first].set_axis(ids)
    # An order that does not depend on the file's.
    frame = frame[sorted(frame, key=lambda column: frame[column].head(100).map(str).tolist())]
    return frame.set_axis([f"{table.names[column] or 'column'} ({column + 1})" for column in frame], axis=1)


def _share_of_numbers(cells: pd.Series) -> float:
    sample = cells.dropna().head(1000).tolist()
    return sum(map(looks_numeric, sample)) / max(len(sample), 1)


def _dates_or_text(grid: Grid, cells: pd.Series) -> pd.Series:
    dates = readings(cells.dropna())
    if len(dates) > 1:
        line = (dates[0] != dates[1]).idxmax()
        raise grid.error(line, f"in {cells[line]!r} the day may come first or second. Write dates as 2024-12-31.")
    return dates[0].reindex(cells.index) if dates else cells.map(canonical, na_action="ignore").astype("category")


def _picked(grid: Grid, columns: Columns, what: str) -> tuple[Table, list[int]]:
    return (table := table_with_rows(grid, columns, what)), columns.pick(table)


def table_with_rows(grid: Grid, columns: Columns, what: str) -> Table:
    if grid.cells.empty or (table := columns.table(grid)).cells.empty:
        raise InputError(f"{grid.source} has no rows. It needs an id and a {what} on each.")
    return table


def distinct_ids(grid: Grid, cells: pd.Series, what: str) -> tuple[list[str], np.ndarray]:
    """The ids, which must not repeat, and the row of each."""
    ids, places = parse_ids(grid, cells, what)
    first = np.unique(places, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(places)), first)[:1]:
        earlier = cells.index[first[places[row]]]
        raise grid.error(cells.index[row], f"{ids[places[row]]!r} is already on line {earlier}. Keep one row.")
    return ids, first
