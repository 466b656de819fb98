"""This module reads tables that list pairs of known users and items, such as conflicts of interest."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._column import Column
from ilap_torch.data.tables._columns import in_order, named, one_of
from ilap_torch.data.tables._grid import Grid
from ilap_torch.data.tables._header import find_table
from ilap_torch.data.tables._ids import Known, as_id, parse_ids
from ilap_torch.data.tables._layout import Layout
from ilap_torch.data.tables._read import File, Parsed
from ilap_torch.data.tables._table import Table
from ilap_torch.data.tables._words import Words

_WANTED = roles.USER, roles.ITEM
_YES = {"1", "yes", "y", "true", "x"}
_NO = {"0", "no", "n", "false"}


def read_pairs(
    file: File, layout: Layout, users: Sequence[str], items: Sequence[str], earlier: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's places [K] among these ids. The table may be empty.

    An `earlier` output may have users with no item, and ids that have left the market.
    """
    known = Known({*users, *items})

    def parse(grid: Grid, layout: Layout) -> Parsed:
        table = find_table(grid, Words(layout, known), layout, _WANTED)
        # A first row with unfamiliar names is no header if it could be a pair, mistyped.
        unfamiliar = table.has_header and not (grid.names or layout.column_list() or any(named(table, _WANTED)))
        if unfamiliar and (table.cells.empty or re.search(r"[\d@]", "".join(column.title for column in table.columns))):
            rows = {"header_rows": "none", "data_rows": f"{table.layout.row_ranges('header_rows')[0][0]}-"}
            table = Table.of(grid, table.words, layout.following(rows))
        if table.cells.empty:
            return Parsed((np.zeros(0, np.int64), np.zeros(0, np.int64)), table)
        table.choose(["user", "item"])
        sides = [
            [c for c in table.free if pd.Series(c.sample, dtype="str").isin(ids).mean() > 0.5] for ids in (users, items)
        ]
        found = [pair for pair in product(*sides) if pair[0] is not pair[1]]
        usual = in_order(table, _WANTED)
        evident = table.has_header and found and usual not in found and not all(named(table, _WANTED))
        if evident or not usual:
            candidates = found
        else:
            candidates = [usual]
        user, item = one_of(table, candidates, ["user", "item"])
        table.take({user: "user", item: "item"}, table.as_columns(user, item))
        if earlier:
            _skip_departed(table, {user: users, item: items})
        else:
            _require_a_plain_list(table)
        places = _places(table, user, item, users, items), _places(table, item, user, items, users)
        return Parsed(places, table, 1 + all(named(table, _WANTED)))

    return file.read(layout, parse, Known()).result


def _skip_departed(table: Table, known: dict[Column, Sequence[str]]) -> None:
    table.skip((table.cells[[column.place for column in known]] == "").any(axis=1), "rows with no pair")
    present = np.logical_and.reduce([table.cells[c.place].map(as_id).isin(ids) for c, ids in known.items()])
    # None at all is more likely a mistake, which gets its own message.
    table.skip(~present & present.any(), "pairs whose user or item has left")


def _places(table: Table, column: Column, other: Column, known: Sequence[str], others: Sequence[str]) -> np.ndarray:
    side = table.roles[column]
    ids, rows = parse_ids(table.grid, table.cells[column.place], side)
    places = pd.Index(known, dtype="str").get_indexer(ids)[rows]
    unknown = np.flatnonzero(places < 0)
    if not len(unknown):
        return places.astype(np.int64)
    line = table.cells.index[unknown[0]]
    name = ids[rows[unknown[0]]]
    problem = f"the {side} {name!r} is not in this market."
    if name not in others:
        raise table.grid.error(line, f"{problem} The nearest is {Known(known).nearest(name)!r}.")
    swapped = (other, column) if side == "user" else (column, other)
    raise table.grid.error(line, f"{problem} The columns may be swapped.", table.as_columns(*swapped))


def _require_a_plain_list(table: Table) -> None:
    """Every row counts, so one that says "no", or names a second item, would be misread."""
    for column in table.free:
        cells = set(table.cells[column.place].str.lower().unique()) - {""}
        says_no = cells & _NO and cells <= _YES | _NO and column.title and not column.is_named(roles.INDEXES)
        if cells and (says_no or not table.has_header):
            problem = f"every row counts as one pair, so {column.shown} would be ignored."
            raise table.error(f"{problem} Keep a row for each pair that is meant, and no others.")
