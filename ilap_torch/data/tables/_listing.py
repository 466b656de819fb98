"""This module reads a table of capacities, minimums or demands, and those of its other columns that rules name."""

import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd

from ilap_torch.core.ids import canonical, lookalikes
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._apply import user_names
from ilap_torch.data.tables._column import Column, Columns, apart
from ilap_torch.data.tables._columns import in_order, named, narrowed, one_of
from ilap_torch.data.tables._grid import Grid, NoReading
from ilap_torch.data.tables._ids import Known
from ilap_torch.data.tables._keyed import NO_ENTRY, Keyed, distinct_ids, table_with_rows
from ilap_torch.data.tables._layout import DEFAULTS, Layout
from ilap_torch.data.tables._numbers import parse_numbers
from ilap_torch.data.tables._read import File, Parsed, opened
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._words import UNLIMITED, Words

logger = logging.getLogger(__name__)
# "None" and "NA" may well be names.
_NO_LABEL = ("", "-", "n/a", "#n/a")


@dataclass(frozen=True)
class NamedColumn:
    """This holds a column's `cells` by line, and each line's id."""

    title: str
    ids: list[str]
    cells: pd.Series
    grid: Grid
    layout: Layout

    def labels(self) -> dict[str, str]:
        """Return the labels of the ids that have one."""
        return {name: label for name, [label] in self._spelt_alike(lambda cell: [cell]).items()}

    def label_lists(self) -> dict[str, list[str]]:
        """Split at ; and |. Commas split only if a part also stands alone, since "Ng, Ann" is one name."""
        whole = set(self.cells) - {""}
        commas = any(part.strip() in whole for cell in whole if "," in cell for part in cell.split(","))
        cell = min((cell for cell in whole if "," in cell), default=None)
        if cell and not commas:
            logger.info("%s: took %r for one %s; part several with ;", self.grid.source, cell, self.title)
        marks = "[;|,]" if commas else "[;|]"
        return self._spelt_alike(re.compile(marks).split)

    def _spelt_alike(self, split: Callable[[str], list[str]]) -> dict[str, list[str]]:
        """Labels that only look different are one, or a slip of the pen would lift a limit."""
        cells = zip(self.ids, self.cells.map(canonical), strict=True)
        lists = {
            name: [part.strip() for part in split(cell) if part.strip()]
            for name, cell in cells
            if cell.lower() not in _NO_LABEL
        }
        distinct = sorted({label for each in lists.values() for label in each})
        same = {other: first for first, other in lookalikes(distinct)}
        if same:
            other, first = next(iter(same.items()))
            logger.info("%s: took %r and %r for one %s", self.grid.source, first, other, self.title)
        return {name: [same.get(label, label) for label in each] for name, each in lists.items()}

    def numbers(self) -> dict[str, float]:
        """Return the numbers of the ids that have one."""
        filled = ~self.cells.str.lower().isin(_NO_LABEL)
        numbers = parse_numbers(self.grid, self.cells.where(filled, "0").to_frame(), self.title, self.layout)[:, 0]
        return {name: number for name, number, kept in zip(self.ids, numbers.tolist(), filled, strict=True) if kept}


@dataclass(frozen=True)
class Listing:
    """This holds the `counts`, which are 1 unless the table is `counted`, its named `columns`, and its `header`.

    It `has_minimums` if a column that it did not use is headed as one.
    """

    counts: Keyed
    counted: bool
    columns: dict[str, NamedColumn]
    header: list[str]
    has_minimums: bool = False

    def copied(self, origins: Mapping[str, str]) -> "Listing":
        """Return the listing with a row for each of these ids in place of that of its origin."""
        places = {name: place for place, name in enumerate(self.counts.ids)}
        gone = set(origins.values())
        rows = {name: place for name, place in places.items() if name not in gone}
        rows |= {name: places[origin] for name, origin in origins.items() if origin in places and name not in rows}
        ids = list(rows)
        first = list(rows.values())
        columns = {name: replace(each, ids=ids, cells=each.cells.iloc[first]) for name, each in self.columns.items()}
        return replace(self, counts=Keyed(ids, self.counts.numbers[first]), columns=columns)


def read_listing(
    file: str | Path | File,
    what: str,
    layout: Layout = DEFAULTS,
    names: Collection[str] = (),
    mentioned: Mapping[str, Collection[str]] | None = None,
) -> Listing:
    """Read an item and its "capacity" or "minimum", or a user and their "demand".

    The ids are the column that other tables have `mentioned`, by their source. No column with one of these `names` is
    guessed to be the count. Capacities and demands may be left out, and may be columns of the sheet of ratings.
    """
    file = opened(file)
    count_role = next(r for r in (roles.CAPACITY, roles.MINIMUM, roles.DEMAND) if r.label == what)
    key_role = roles.USER_KEY if what == "demand" else roles.ITEM_KEY
    wanted = key_role, count_role

    def known(source: str | None) -> Known:
        return Known(name for other, each in (mentioned or {}).items() if other != source for name in each)

    def parse(grid: Grid, layout: Layout) -> Parsed:
        words = Words(layout, known(grid.source))
        sheet = file.taken.get("")
        if what == "demand" and sheet and sheet.grid.source == grid.source and sheet.given("user"):
            # The rows are those that the ratings kept, with the same users, and the columns are those that they left.
            used = {c: "user" if role == "user" else "ignore" for c, role in sheet.roles.items() if role != "ignore"}
            return _parse(replace(sheet, grid=grid, words=words, layout=layout, roles=used, skipped={}), wanted, names)
        return _parse(table_with_rows(grid, words, layout, wanted), wanted, names)

    return file.read(layout, parse, known(None)).result


def column_beside(file: File, name: str) -> NamedColumn | None:
    """Return the column of this name that the file's sheet of ratings has beside its users, if it has."""
    sheet = file.taken[""]
    if not (sheet.called(name) and sheet.given("user")) or sheet.layout.shape == "long":
        return None
    ids, first = distinct_ids(sheet.grid, user_names(sheet), "user")
    return NamedColumn(name, ids, sheet.cells[sheet.find(name)[0].place].iloc[first], sheet.grid, sheet.layout)


def _parse(table: Table, wanted: Sequence[roles.Role], names: Collection[str]) -> Parsed:
    grid = table.grid
    words = table.words
    side, what = (role.label for role in wanted)
    ruled = {name: table.find(name)[0] for name in names if table.called(name)}
    users = tuple(table.given("user"))
    table.choose([side, what])
    keys = [users] if users else _keys(table, wanted)
    counts = _counts(table, wanted, keys, set(ruled.values()))
    if users and not (counts or ruled):
        flag = table.layout.spell("columns")
        raise NoReading(f"{grid.source} has no column left for the demand. Name the user's and that with {flag}.")
    pairs = [(*key, count) for key, count in product(keys, counts) if count not in key]
    if counts or what == "minimum":
        candidates = pairs
    else:
        candidates = keys[:1]
    picked = one_of(table, candidates, [side, what])
    key, count = (picked[:-1], picked[-1]) if counts else (picked, None)
    taken = dict.fromkeys(ruled.values(), "rule") | dict.fromkeys(picked, what) | dict.fromkeys(key, side)
    table.take(taken, table.as_columns(*picked))
    if users:
        table.skip(table.cells.duplicated([column.place for column in picked]), "repeated rows")
    known = None if what == "capacity" else words.known
    ids, first = distinct_ids(grid, table.joined(key), side, known)
    if count:
        numbers = _numbers(table, count, what)[first]
    else:
        numbers = np.ones(len(ids))
        grid.notes.append(f"no column holds a {what}, so each has 1")
    cells = {name: table.cells[column.place].iloc[first] for name, column in ruled.items()}
    columns = {name: NamedColumn(name, ids, each, grid, table.layout) for name, each in cells.items()}
    unused = [column for column in table.columns if column not in taken and column.share("number") > 0]
    has_minimums = any(roles.MINIMUM.tier(column.name) for column in unused)
    listing = Listing(
        Keyed(ids, numbers), bool(count), columns, [c.title for c in table.columns if c.title], has_minimums
    )
    sure = 2 * any(map(words.match, ids)) + bool(count or ruled) + bool(count and wanted[1].tier(count.name))
    return Parsed(listing, table, sure)


def _keys(table: Table, wanted: Sequence[roles.Role]) -> list[tuple[Column, ...]]:
    """Return the columns that could be the id. A user's may be in two."""
    headed, counts = named(table, wanted)
    usual = in_order(table, wanted)
    keys: list[tuple[Column, ...]] = [(c,) for c in table.given(wanted[0].label) or table.free if [c] != counts]
    keys += [each for pair in pairwise(table.free) for each in (pair, pair[::-1]) if wanted[1] == roles.DEMAND]
    texts = {key: map(" ".join, zip(*(column.head for column in key), strict=True)) for key in keys}
    met = {key: sum(text in table.words.known for text in each) for key, each in texts.items()}
    return narrowed(
        keys,
        lambda key: met[key] > max(met.values()) * 0.5 and apart(*key) > 0.5,
        lambda key: len(key) == 1,
        lambda key: key[0] in headed,
        lambda key: key[0] is table.columns[0] and not table.has_header,
        lambda key: key[0].kind != "number" and not key[0].is_time,
        lambda key: apart(*key) == 1,
        lambda key: met[key] > max(met.values()) * 0.8,
        lambda key: usual and key[0] is usual[0],
    )


def _counts(table: Table, wanted: Sequence[roles.Role], keys: list[tuple[Column, ...]], ruled: set[Column]) -> Columns:
    """Return the columns that could be the count: those that are headed so, or else those that hold whole numbers."""
    role = wanted[1]
    usual = in_order(table, wanted)
    headed = [c for c in named(table, wanted)[1] if c not in ruled or c.name == role.label or c in table.roles]
    rest = [column for column in table.free if column not in (*ruled, *headed) and [(column,)] != keys]
    # A table that serves rules may well have other numbers about its users.
    only_rules = role == roles.DEMAND and ruled and len(rest) > 1
    if only_rules or (headed and (headed[0] in table.roles or not headed[0].is_named(role.vague))):
        return headed
    # "Rooms" beside an id alone is a count.
    if headed or len(table.columns) > 2:
        rest = [column for column in rest if not column.is_named(roles.NO_COUNTS)]
    numbers = narrowed([column for column in rest if column.share("number") >= 0.5], lambda column: column.title)
    counts = headed + [column for column in numbers if not column.is_named(role.never)]
    if counts:
        in_place = None
        if usual and not table.has_header:
            in_place = usual[1]
        return narrowed(counts, lambda c: c is in_place, lambda c: not c.counts_rows, lambda c: c.is_whole)
    if numbers and not (role == roles.DEMAND and ruled):
        problem = f"{numbers[0].shown} does not sound like the {role.label}."
        raise table.error(problem, *(table.as_columns(*key, numbers[0]) for key in keys))
    # Numbers with many gaps or typos are still the count, and get their own message.
    return [c for c in rest if usual and c is usual[1] and (role == roles.MINIMUM or 0 < c.share("number") < 0.5)]


def _numbers(table: Table, column: Column, what: str) -> np.ndarray:
    cells = table.cells[column.place]
    grid = table.grid
    unlimited = cells.str.lower().isin(UNLIMITED) & (what != "minimum")
    gaps = cells.str.lower().isin(NO_ENTRY)
    if what == "minimum" and gaps.any():
        grid.notes.append(f"{gaps.sum()} items have no minimum")
    cells = cells.mask(unlimited | (gaps & (what == "minimum")), "0")
    counts = parse_numbers(grid, cells.to_frame(), what, table.layout)[:, 0]
    wrong = np.flatnonzero((counts < 0) | (counts % 1 != 0))
    if len(wrong):
        place = wrong[0]
        raise grid.error(cells.index[place], f"a {what} must be whole and not negative; found {counts[place]:g}.")
    return np.where(unlimited, np.inf, counts)
