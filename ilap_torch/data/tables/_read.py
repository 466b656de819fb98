"""The tables that the product reads."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ilap_torch.core.errors import InputError
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._formats import read_grids
from ilap_torch.data.tables._ids import parse_ids
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._numbers import looks_numeric, parse_numbers
from ilap_torch.data.tables._options import Grid, ReadOptions
from ilap_torch.data.tables._times import find_times, readings

logger = logging.getLogger(__name__)
Table = TypeVar("Table")
_DEFAULTS = ReadOptions()
_TOTALS = ("total", "totals", "grandtotal", "sum")
_GAPS = ["", "na", "n/a", "#n/a", "nan", "null", "-", "?"]


class Ratings(NamedTuple):
    """The distinct ids, and for each row [K] the index of its user and its item, its reward and perhaps its time."""

    user_ids: list[str]
    item_ids: list[str]
    users: np.ndarray
    items: np.ndarray
    rewards: np.ndarray
    times: np.ndarray | None = None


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


def read_ratings(path: str | Path, options: ReadOptions = _DEFAULTS, timed: bool = False) -> Ratings:
    """Read user, item, reward, and if `timed` any column of times. A repeated pair is a repeated observation."""

    def parse(grid: Grid) -> Ratings:
        layout = Layout(grid, (roles.USER, roles.ITEM, roles.REWARD), False, options)
        cells = layout.body()
        rewards = parse_numbers(grid, cells.iloc[:, 2:], "reward", options)[:, 0]
        user_ids, users = parse_ids(grid, cells.iloc[:, 0], "user")
        item_ids, items = parse_ids(grid, cells.iloc[:, 1], "item")
        times = find_times(grid, layout.spare, layout.names) if timed else None
        return Ratings(user_ids, item_ids, users, items, rewards, times)

    return _read(path, 3, options, parse)


def read_counts(path: str | Path, what: str, options: ReadOptions = _DEFAULTS) -> Keyed:
    """Read an item and its "capacity", or a user and their "demand"."""
    columns = {"capacity": (roles.ITEM_KEY, roles.CAPACITY), "demand": (roles.USER_KEY, roles.DEMAND)}[what]

    def parse(grid: Grid) -> Keyed:
        ids, numbers, lines = _keyed(grid, columns, what, options)
        counts = numbers[:, 0]
        for place in np.flatnonzero((counts < 0) | (counts % 1 != 0))[:1]:
            raise grid.error(lines[place], f"a {what} must be whole and not negative; found {counts[place]:g}.")
        return Keyed(ids, counts)

    return _read(path, 2, options, parse)


def read_features(path: str | Path, options: ReadOptions = _DEFAULTS) -> Keyed:
    """Read an item and its features. The columns are put in an order that does not depend on the file's."""

    def parse(grid: Grid) -> Keyed:
        ids, numbers, _ = _keyed(grid, (roles.ITEM_KEY,), "feature", options)
        return Keyed(ids, numbers[:, np.lexsort(numbers[::-1])])

    return _read(path, 2, options, parse)


def read_attributes(path: str | Path, side: str, options: ReadOptions = _DEFAULTS) -> pd.DataFrame:
    """Read a "user" or an "item" and its features: numbers, dates or text, with gaps. The ids are the index."""

    def parse(grid: Grid) -> pd.DataFrame:
        layout = Layout(grid, (roles.USER_KEY if side == "user" else roles.ITEM_KEY,), True, options, of_any_kind=True)
        cells = layout.body()
        if cells.empty:
            raise InputError(f"{grid.source} has no rows. It needs an id and a feature on each.")
        ids, first = _distinct(grid, cells.iloc[:, 0], side)
        table = cells.iloc[:, 1:]
        table = table.mask(table.apply(lambda column: column.str.lower().isin(_GAPS)))
        # A typo among numbers is refused, rather than making categories of them all.
        numeric = [name for name in table if table[name].dropna().head(1000).map(looks_numeric).mean() > 0.5]
        columns = {name: _dates_or_text(grid, table[name]) for name in table if name not in numeric}
        if numeric:
            numbers = parse_numbers(grid, table[numeric].fillna("0"), "feature", options)
            columns |= pd.DataFrame(numbers, table.index, numeric).mask(table[numeric].isna()).items()
        table = pd.DataFrame(columns).iloc[first].set_axis(ids)
        # An order that does not depend on the file's.
        table = table[sorted(table, key=lambda name: table[name].head(100).map(str).tolist())]
        return table.set_axis([f"{layout.names.get(name) or 'column'} ({name + 1})" for name in table], axis=1)

    return _read(path, 2, options, parse)


def _dates_or_text(grid: Grid, cells: pd.Series) -> pd.Series:
    dates = readings(cells.dropna())
    if len(dates) > 1:
        line = (dates[0] != dates[1]).idxmax()
        raise grid.error(line, f"in {cells[line]!r} the day may come first or second. Write dates as 2024-12-31.")
    return dates[0].reindex(cells.index) if dates else cells.astype("category")


def _keyed(
    grid: Grid, columns: Sequence[roles.Role], what: str, options: ReadOptions
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The ids, with the numbers and the line of each."""
    cells = Layout(grid, columns, len(columns) == 1, options).body()
    if cells.empty:
        raise InputError(f"{grid.source} has no rows. It needs an id and a {what} on each.")
    numbers = parse_numbers(grid, cells.iloc[:, 1:], what, options)
    if (
        len(cells) > 2
        and roles.simplified(cells.iloc[-1, 0]) in _TOTALS
        and np.allclose(numbers[-1], numbers[:-1].sum(0))
    ):
        grid.notes.append(f"skipped the total at line {cells.index[-1]}")
        cells, numbers = cells.iloc[:-1], numbers[:-1]
    ids, first = _distinct(grid, cells.iloc[:, 0], columns[0].label)
    return ids, numbers[first], cells.index.to_numpy()[first]


def _distinct(grid: Grid, cells: pd.Series, what: str) -> tuple[list[str], np.ndarray]:
    """The ids, which must not repeat, and the row of each."""
    ids, places = parse_ids(grid, cells, what)
    first = np.unique(places, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(places)), first)[:1]:
        earlier = cells.index[first[places[row]]]
        raise grid.error(cells.index[row], f"{ids[places[row]]!r} is already on line {earlier}. Keep one row.")
    return ids, first


def _read(path: str | Path, width: int, options: ReadOptions, parse: Callable[[Grid], Table]) -> Table:
    """Parse the one grid that holds such a table, and log what was detected."""
    grids = read_grids(Path(path).expanduser(), width, options)
    tables, errors = [], []
    for grid in grids:
        try:
            tables.append((grid, parse(grid)))
        except InputError as error:
            errors.append(error)
    # A sheet of notes has no numbers. Any other may be the table that was meant, with a mistake in it.
    rivals = [grid for grid in grids if grid.cells.map(looks_numeric).sum(axis=None) > 1] if len(grids) > 1 else []
    if len(rivals) > 1 or len(tables) > 1:
        raise InputError(f"{path} has several sheets with tables. Name one with {options.spell('sheet')}.")
    if not tables:
        raise errors[grids.index(rivals[0]) if rivals else 0]
    grid, table = tables[0]
    logger.info("%s: %s", grid.source, "; ".join(grid.notes) or "empty")
    return table
