"""A table of capacities or demands, along with those of its other columns that rules name."""

import logging
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ilap_torch.core.ids import canonical, lookalikes
from ilap_torch.data.tables import _roles as roles
from ilap_torch.data.tables._columns import Columns, could_count
from ilap_torch.data.tables._keyed import Keyed, count_roles, distinct_ids, parse_counts, table_with_rows
from ilap_torch.data.tables._numbers import parse_numbers
from ilap_torch.data.tables._options import Grid, ReadOptions
from ilap_torch.data.tables._read import read_table
from ilap_torch.data.tables._table import Table, answers_to

logger = logging.getLogger(__name__)
# "None" and "NA" may well be names.
_NO_LABEL = ("", "-", "n/a", "#n/a")


@dataclass(frozen=True)
class Column:
    """A column's `cells` by line, and each line's id."""

    title: str
    ids: list[str]
    cells: pd.Series
    grid: Grid
    options: ReadOptions

    def labels(self) -> dict[str, str]:
        """Of the ids that have one."""
        return {name: label for name, [label] in self._spelt_alike(lambda cell: [cell]).items()}

    def label_lists(self) -> dict[str, list[str]]:
        """Split at ; and |. Commas split only if a part also stands alone, since "Ng, Ann" is one name."""
        whole = set(self.cells) - {""}
        commas = any(part.strip() in whole for cell in whole if "," in cell for part in cell.split(","))
        if not commas and (cell := min((cell for cell in whole if "," in cell), default=None)):
            logger.info("%s: took %r for one %s; part several with ;", self.grid.source, cell, self.title)
        return self._spelt_alike(re.compile("[;|,]" if commas else "[;|]").split)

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
        for other, first in list(same.items())[:1]:
            logger.info("%s: took %r and %r for one %s", self.grid.source, first, other, self.title)
        return {name: [same.get(label, label) for label in each] for name, each in lists.items()}

    def numbers(self) -> dict[str, float]:
        """Of the ids that have one."""
        filled = ~self.cells.str.lower().isin(_NO_LABEL)
        numbers = parse_numbers(self.grid, self.cells.where(filled, "0").to_frame(), self.title, self.options)[:, 0]
        return {name: number for name, number, kept in zip(self.ids, numbers.tolist(), filled, strict=True) if kept}


@dataclass(frozen=True)
class Listing:
    """The `counts`, the named `columns` that the table has, and its whole `header`."""

    counts: Keyed
    columns: dict[str, Column]
    header: list[str]


def read_listing(path: Path, what: str, options: ReadOptions, names: Collection[str]) -> Listing:
    """As `read_counts`. No column with one of these `names` is guessed to be the count, and demands may be left out."""
    key_role, count_role = count_roles(what)

    def parse(grid: Grid) -> Listing:
        columns = Columns((key_role, count_role), options)
        table = table_with_rows(grid, columns, what)
        found = {name: column for name in names if (column := _named(table, name)) is not None}
        sure = {*key_role.matches(table.names), *(c for c, name in enumerate(table.names) if name == what)}
        rest = table if columns.chosen else _without(table, set(found.values()) - sure)
        uncounted = found and count_role == roles.DEMAND and not (columns.chosen or _has_count(rest, key_role))
        if uncounted:
            [key], counts = Columns((key_role,), options).pick(rest), np.ones(len(table.cells))
            grid.notes.append(f"no column is named as the demand, so each wants 1; see {options.spell('columns')}")
        else:
            key, column = columns.pick(rest)
            counts = parse_counts(table, column, what, options)
        ids, first = distinct_ids(grid, table.cells[key], key_role.label)
        named = {name: Column(name, ids, table.cells[c].iloc[first], grid, options) for name, c in found.items()}
        return Listing(Keyed(ids, counts[first]), named, [title for title in table.header or [] if title])

    return read_table(path, 2, options, parse)


def _named(table: Table, name: str) -> int | None:
    titles = list(enumerate(table.header or []))
    found = [c for c, title in titles if title == name] or [
        c for c, title in titles if title and answers_to(title, name)
    ]
    if len(found) > 1:
        raise table.error(f"two columns are called {name!r}. Rename one.")
    return found[0] if found else None


def _without(table: Table, hidden: set[int]) -> Table:
    """The other columns keep their places."""
    if not hidden or table.header is None:
        return table
    cells = table.cells.copy()
    cells[list(hidden)] = ""
    return replace(table, header=["" if c in hidden else title for c, title in enumerate(table.header)], cells=cells)


def _has_count(table: Table, key_role: roles.Role) -> bool:
    """Whether a column is named as the demand, or is the only one left and holds whole numbers."""
    keys = key_role.matches(table.names) or table.present[:1]
    others = [column for column in table.present if column not in keys]
    return bool(roles.DEMAND.matches(table.names)) or (len(others) == 1 and could_count(table, others[0], roles.DEMAND))
