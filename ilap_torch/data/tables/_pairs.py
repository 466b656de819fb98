"""Tables that list pairs of known users and items, such as conflicts of interest."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._columns import Columns
from ilap_torch.data.tables._ids import as_id, parse_ids
from ilap_torch.data.tables._options import DEFAULTS, Grid, ReadOptions
from ilap_torch.data.tables._read import read_table
from ilap_torch.data.tables._table import Table

_YES, _NO = {"1", "yes", "y", "true", "x"}, {"0", "no", "n", "false"}


def read_pairs(
    path: str | Path, users: Sequence[str], items: Sequence[str], options: ReadOptions = DEFAULTS, earlier: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's places [K] among these ids. The table may be empty.

    An `earlier` output may have users with no item, and ids that have left the market.
    """
    columns = Columns((roles.USER, roles.ITEM), options, ids={*users, *items})

    def parse(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        if grid.cells.empty:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        table = columns.table(grid)
        user, item = picked = columns.pick(table)
        if earlier:
            table = _still_present(table, {user: users, item: items})
        elif not columns.chosen:
            _require_a_plain_list(table, picked, columns.cure)
        return (
            _places(table, user, "user", users, items, columns.cure),
            _places(table, item, "item", items, users, columns.cure),
        )

    return read_table(path, 2, options, parse)


def _still_present(table: Table, known: dict[int, Sequence[str]]) -> Table:
    cells = table.cells[(table.cells[list(known)] != "").all(axis=1)]
    present = np.logical_and.reduce([cells[column].map(as_id).isin(ids) for column, ids in known.items()])
    if not present.any():
        # None at all is more likely a mistake, which gets its own message.
        return replace(table, cells=cells)
    if not present.all():
        first = f"first at line {cells.index[present.argmin()]}"
        table.grid.notes.append(f"skipped {(~present).sum()} pairs whose user or item has left, {first}")
    return replace(table, cells=cells[present])


def _places(table: Table, column: int, side: str, known: Sequence[str], others: Sequence[str], cure: str) -> np.ndarray:
    ids, rows = parse_ids(table.grid, table.cells[column], side)
    places = pd.Index(known, dtype="str").get_indexer(ids)[rows]
    for row in np.flatnonzero(places < 0)[:1]:
        name, alike = ids[rows[row]], f", whose {side}s are like {known[0]!r}" if known else ""
        cure = f"The columns may be swapped. {cure}" if name in others else "Correct it, or remove the row."
        raise table.grid.error(table.cells.index[row], f"the {side} {name!r} is not in this market{alike}. {cure}")
    return places.astype(np.int64)


def _require_a_plain_list(table: Table, picked: list[int], cure: str) -> None:
    """Every row counts, so one that says "no", or names a second item, would be misread."""
    for column in set(table.present) - set(picked):
        cells = set(table.cells[column].str.lower().unique()) - {""}
        if roles.is_named(table.names[column], roles.INDEXES) and table.header:
            continue
        if cells and (not table.header or (cells & _NO and cells <= _YES | _NO)):
            raise table.error(
                f"every row counts as one pair, so {table.shown(column)} would be ignored. Keep a row for each pair "
                f"that is meant, and no others. Or: {cure}"
            )
